"""The credit methods, each a proposal for the factors and a way to draw the defaults."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.convolution import Convolution
from engine.credit.lines import LineSampler
from engine.credit.proposal import FactorMixture, Proposal
from engine.credit.scenarios import ScenarioSampler, row_to_sum
from engine.credit.sequential_tilts import sequential_tilts
from engine.credit.targets import negligible_probability, reachable
from engine.credit.tuning import Design, Tuner
from engine.importance.targets import Target
from engine.kernels.jit import Floats, Ints

_WIDE, _PLAIN = 0.15, 0.04  # auto's defensive shares
_PAPERS_WIDE, _PAPERS_PLAIN, _SHIFT_PLAIN = 0.04, 0.005, 0.02  # small, so as to stay near the papers' own variances
_MOST_LUMPINESS = 1.0  # for lines, which cannot twist
_WORTH_TWISTING = 2.0  # a twisted draw costs about exp(this) plain ones
_SLIGHT = 0.1  # a lumpiness that cannot be why a run went badly
_LARGE = 0.1  # a name that loses this share of the least target makes a line's sum jump too much
_LARGE_BOOK, _LARGE_AMONG_MANY = 1_500, 0.35  # from so many rows, lines save more than summing a few names
_SMALL = 0.01  # one that loses less than this share is not worth summing over
_MOST_NAMES, _FEW_MEMBERS = 48, 4  # to convolve, and in one of their rows: more cost as much as they save
_PD_POWER = 0.25  # between 0, for a name that decides the loss alone, and ½, for one that only adds noise
_MANY_ROWS = 100  # below this, twisting costs little and is always done
_MEMBERS_PER_ROW, _MOST_LOADINGS = 10, 10_000_000  # beyond these, drawing members one by one costs too much


def crude(tuner: Tuner) -> Design:
    proposal, sampler = FactorMixture.standard(tuner.book.dimensions), ScenarioSampler(tuner.book, np.zeros(0))
    tuner.draw_pilot(proposal, sampler)
    return Design(proposal, sampler, "plain Monte Carlo")


def shift(tuner: Tuner) -> Design:
    """Glasserman and Li: shift the factors to the mode of the tail bound, then twist the defaults."""

    def build() -> tuple[FactorMixture, ScenarioSampler]:
        proposal = tuner.shifts(large_portfolio=False).defended(0.0, _SHIFT_PLAIN)
        return proposal, ScenarioSampler(tuner.book, tuner.losses)

    return Design(*tuner.settle(build), "shifted factors, twisted defaults")


def cross_entropy(tuner: Tuner) -> Design:
    """Scott: tilt the factors by cross-entropy on the large portfolio, and in a second stage the defaults and LGDs."""
    twisted = tuner.simulation.stages != 1

    def build() -> tuple[Proposal, ScenarioSampler]:
        return sequential_tilts(tuner), ScenarioSampler(tuner.book, tuner.losses if twisted else np.zeros(0))

    return Design(*tuner.settle(build), "cross-entropy tilt of the factors" + ", twisted defaults" * twisted)


def conditional(tuner: Tuner) -> Design:
    """Chan and Kroese: integrate the mixing variable out, and tilt the factors' mean and variance by cross-entropy."""
    lines = LineSampler.along_mixing(tuner.book, negligible_probability(tuner.targets))
    proposal = _across(tuner, lines, _PAPERS_WIDE, _PAPERS_PLAIN)
    return Design(proposal, lines, "mixing variable integrated out, tilted factors")


def auto(tuner: Tuner) -> Design:
    """Lines for a granular book. Otherwise scenarios, with the lumpiest part of the book summed over and not drawn."""
    book, nobody = tuner.book, np.zeros(0, np.int64)
    few_members = book.count.sum() <= min(_MEMBERS_PER_ROW * book.rows, _MOST_LOADINGS / book.loadings.shape[1])
    large = (_LARGE if book.rows < _LARGE_BOOK else _LARGE_AMONG_MANY) * tuner.losses.min()
    small = not tuner.attempt and book.rows >= _MANY_ROWS and book.size.max() < large
    if few_members and small and _lumpiness(tuner, nobody)[0] <= _MOST_LUMPINESS:
        lines = _leading_lines(tuner, book)
        along = "the mixing variable" if lines.mixing else "the leading factor"
        description = f"lines along {along}, Sobol points on a tilted mixture across it"
        proposal = _across(tuner, lines, _WIDE, _PLAIN)
        found = [
            replace(t, loss=reachable(book, tuner.pilot.quantile(t.tail))) if t.is_level else t for t in tuner.targets
        ]
        return Design(proposal, lines.aimed_at(found), description, sobol=True)

    def sampler() -> ScenarioSampler:
        summed = row_to_sum(book)
        if summed is not None and book.count[summed] > _FEW_MEMBERS:
            return replace(_scenarios(tuner, nobody), summed=summed, negligible=negligible_probability(tuner.targets))
        names = _largest_names(book, float(tuner.losses.min()))
        convolution = Convolution.of(book, names, tuner.losses) if len(names) else None
        return replace(_scenarios(tuner, names), convolution=convolution)

    proposal, chosen = tuner.fit(tuner.shifts, sampler, _WIDE, _PLAIN), sampler()
    return Design(proposal, chosen, f"Sobol points on a tilted mixture{chosen.description}", sobol=True)


def scenarios(tuner: Tuner, more_targets: Iterable[Target] = ()) -> tuple[FactorMixture, ScenarioSampler]:
    """Whole scenarios from a mixture fitted to the tuner's targets, which `more_targets` join."""
    tuner.targets += more_targets
    sampler = partial(_scenarios, tuner, np.zeros(0, np.int64))
    return tuner.fit(tuner.shifts, sampler, _WIDE, _PLAIN), sampler()


def _scenarios(tuner: Tuner, summed: Ints) -> ScenarioSampler:
    """With the defaults and their LGDs each twisted if the rows not `summed` need it.

    Both are twisted anyway where that is cheap, and for far less need once a run has been given up.
    """
    anyway, least = tuner.book.rows < _MANY_ROWS and not len(summed), _SLIGHT if tuner.attempt else _WORTH_TWISTING
    defaults, lgds = (anyway or lumpiness > least for lumpiness in _lumpiness(tuner, summed))
    return ScenarioSampler(tuner.book, tuner.losses if defaults else np.zeros(0), lgds)


def _lumpiness(tuner: Tuner, left_out: Ints) -> Floats:
    """The worst, over the targets, of `TailBound.lumpiness` summed over the book."""
    counts = tuner.bound.book.count * ~np.isin(tuner.bound.rows, left_out)
    return np.max([np.zeros(2), *(tuner.lumpiness(target.loss) @ counts for target in tuner.targets)], axis=0)


def _largest_names(book: LoanBook, loss: float) -> Ints:
    """The rows that are worth summing over. A large name is a jump in the loss, and matters even if it is safe."""
    ranked = np.argsort(-book.mean_size * book.pd**_PD_POWER, kind="stable")
    ranked = ranked[(book.count[ranked] <= _FEW_MEMBERS) & (book.size[ranked] > _SMALL * loss)]
    return ranked[np.cumsum(book.count[ranked]) <= _MOST_NAMES]


def _leading_lines(tuner: Tuner, book: LoanBook) -> LineSampler:
    shifts, negligible = tuner.shifts(), negligible_probability(tuner.targets)
    factors = shifts.centres[:, book.first_factor :]
    values, vectors = np.linalg.eigh((factors.T * shifts.mixture.shares) @ factors)
    if book.dof is not None and shifts.mixture.shares @ shifts.centres[:, 0] ** 2 > values[-1]:
        return LineSampler.along_mixing(book, negligible)
    direction = np.append(np.zeros(book.first_factor), vectors[:, -1])
    index = max(target.reliability_index for target in tuner.targets)
    return LineSampler.through_factors(book, direction, index, negligible)


def _across(tuner: Tuner, lines: LineSampler, wide: float, plain: float) -> FactorMixture:
    """A proposal for the coordinates that the lines leave."""

    def start() -> FactorMixture:
        shifts = tuner.shifts()
        return FactorMixture.shifts(shifts.centres @ lines.basis.T, shifts.mixture.shares, shifts.targets)

    return tuner.fit(start, lambda: lines.aimed_at(tuner.targets).coarsened(), wide, plain)


METHODS: dict[str, Callable[[Tuner], Design]] = {
    method.__name__: method for method in (auto, crude, shift, cross_entropy, conditional)
}
