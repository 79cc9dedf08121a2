"""The credit methods, each a proposal for the factors and a way to draw the defaults."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from engine.credit.aims import negligible_probability
from engine.credit.book import Book
from engine.credit.guide import Guide
from engine.credit.large import split_large
from engine.credit.lines import Lines
from engine.credit.proposal import Mixture
from engine.credit.scenarios import Scenarios, row_to_sum
from engine.credit.sequential import sequential_tilts
from engine.credit.tuning import Design, Tuner

_WIDE, _PLAIN = 0.15, 0.04
_MOST_LUMPINESS = 1.0
_MOST_FORCED = 2.5  # defaults of large names: a loss that needs more is left to twisting
_MANY_ROWS = 100  # below this, twisting costs little and is always done
_MEMBERS_PER_ROW, _MOST_LOADINGS = 10, 10_000_000  # beyond these, drawing members one by one costs too much


def crude(tuner: Tuner) -> Design:
    design = Design(Mixture.standard(tuner.book.dimensions), Scenarios(tuner.book, np.zeros(0)), "plain Monte Carlo")
    tuner.try_out(design.proposal, design.sampler)
    return design


def shift(tuner: Tuner) -> Design:
    """Glasserman and Li: shift the factors to the mode of the tail bound, then twist the defaults."""

    def build() -> tuple[Mixture, Scenarios]:
        return tuner.shifts(large_portfolio=False).defended(0.0, 0.02), Scenarios(tuner.book, tuner.losses)

    tuner.settle(build)
    return Design(*build(), "shifted factors, twisted defaults")


def cross_entropy(tuner: Tuner) -> Design:
    """Scott: tilt the factors by cross-entropy on the large portfolio, and in a second stage the defaults and LGDs."""
    designs, twisted = [], tuner.simulation.stages != 1
    description = "cross-entropy tilt of the factors" + ", twisted defaults" * twisted

    def build() -> Design:
        sampler = Scenarios(tuner.book, tuner.losses if twisted else np.zeros(0))
        designs.append(Design(sequential_tilts(tuner), sampler, description))
        return designs[-1]

    tuner.settle(lambda: ((design := build()).proposal, design.sampler))
    return designs[-1]


def conditional(tuner: Tuner) -> Design:
    """Chan and Kroese: integrate the mixing variable out, and tilt the factors' mean and variance by cross-entropy."""
    lines = Lines.along_mixing(tuner.book, negligible_probability(tuner.aims))
    return Design(_across(tuner, lines, 0.04, 0.005), lines, "mixing variable integrated out, tilted factors")


def auto(tuner: Tuner) -> Design:
    """Lines where the book has many rows, all but a few of them small; otherwise twisted scenarios."""
    book = tuner.book
    if lines := _suitable_lines(tuner):
        along = "the mixing variable" if lines.mixing else "the leading factor"
        description = f"lines along {along}, Sobol points on a tilted mixture across it"
        description += ", large names drawn apart" * (lines.large is not None)
        return Design(_across(tuner, lines, _WIDE, _PLAIN), lines, description, sobol=True)
    proposal, sampler = scenarios(tuner)
    summed = row_to_sum(book)
    description = "Sobol points on a tilted mixture" + ", twisted defaults" * (len(sampler.aims) > 0)
    sampler = replace(sampler, summed=summed, negligible=negligible_probability(tuner.aims))
    return Design(proposal, sampler, description + ", one row summed exactly" * (summed is not None), sobol=True)


def scenarios(tuner: Tuner) -> tuple[Mixture, Scenarios]:
    """Whole scenarios from a fitted mixture."""
    twisted = not _granular(tuner)

    def sampler() -> Scenarios:
        return Scenarios(tuner.book, tuner.losses if twisted else np.zeros(0))

    return tuner.fit(tuner.shifts, sampler, _WIDE, _PLAIN), sampler()


def _granular(tuner: Tuner) -> bool:
    """Whether every likely way to each aim is through the factors, so that twisting would gain little."""
    if tuner.book.rows < _MANY_ROWS or not tuner.aims:
        return False
    return all(tuner.guide.lumpiness(tuner.modes(aim).likely, aim.loss).max() <= _MOST_LUMPINESS for aim in tuner.aims)


def _suitable_lines(tuner: Tuner) -> Lines | None:
    book = tuner.book
    if book.count.sum() > min(_MEMBERS_PER_ROW * book.rows, _MOST_LOADINGS / book.loadings.shape[1]):
        return None
    if book.lgd is None and _granular(tuner):
        return _leading_lines(tuner, book)
    if (parts := split_large(book, float(tuner.losses.min()))) and _granular_but_for(tuner, *parts):
        return _leading_lines(tuner, parts[0]).beside(parts[1])
    return None


def _granular_but_for(tuner: Tuner, small: Book, names: Book) -> bool:
    """Whether each aim needs only a few of the large names, and the small loans' own tail comes from the factors."""
    if small.rows < _MANY_ROWS:
        return False
    for aim in tuner.aims:
        if tuner.guide.forced_defaults(tuner.modes(aim).likely, aim.loss, names.size.min()).max() > _MOST_FORCED:
            return False
    guide, rarities = Guide(small), [aim.rarity for aim in tuner.aims if aim.share == 1]
    losses = map(guide.loss_at, {min(rarities), max(rarities)})
    return all(guide.lumpiness(guide.modes(x).likely, x).max() <= _MOST_LUMPINESS for x in losses)


def _leading_lines(tuner: Tuner, book: Book) -> Lines:
    shifts, negligible = tuner.shifts(), negligible_probability(tuner.aims)
    factors = shifts.centres[:, book.first_factor :]
    values, vectors = np.linalg.eigh((factors.T * shifts.mass) @ factors)
    if book.dof is not None and shifts.mass @ shifts.centres[:, 0] ** 2 > values[-1]:
        return Lines.along_mixing(book, negligible)
    direction = np.append(np.zeros(book.first_factor), vectors[:, -1])
    return Lines.through_factors(book, direction, max(aim.rarity for aim in tuner.aims), negligible)


def _across(tuner: Tuner, lines: Lines, wide: float, plain: float) -> Mixture:
    """A proposal for the coordinates that the lines leave."""

    def start() -> Mixture:
        shifts = tuner.shifts()
        return replace(shifts, centres=shifts.centres @ lines.basis.T)

    return tuner.fit(start, lines.coarsened, wide, plain)


METHODS: dict[str, Callable[[Tuner], Design]] = {
    method.__name__: method for method in (auto, crude, shift, cross_entropy, conditional)
}
