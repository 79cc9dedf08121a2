"""Defaults and losses given the factors: plain or twisted, and with one row summed exactly rather than drawn."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.convolution import Convolution
from engine.credit.defaults import Defaults, draw_defaults
from engine.credit.lgd import cells, lgd_given_default, pick_cells
from engine.credit.own_noise import OwnNoise
from engine.credit.proposal import FactorDraws
from engine.credit.sampler import Needs
from engine.credit.twisting import CAP, ConditionalLoss, conditional, probabilities
from engine.kernels.jit import Floats, Ints, kernel
from engine.kernels.softmax import normalised

_UNTWISTED = 0.03  # the least share of draws left untwisted, which bounds the weights
_LEAST_SHARE = 0.02  # a target with less of a point than this is not worth solving for
_CELL_VALUES, _FEWEST_CELLS, _MOST_CELLS = 1024, 5, 32  # of a twisted LGD: rows × cells, within these limits
_DECISIVE = 0.25  # one default that loses this share of a target can decide the outcome
_TAIL_PD = 0.3  # roughly, in the scenarios that are drawn
_VALUES_AT_ONCE = 2**17  # stay in the cache
_FAIR_PART = 0.1  # of the obligors' own noise, for one row to be worth summing
_MOST_SUMMED = 20_000  # members; a larger row has too many atoms to list, and little noise of its own


class Breakdown(NamedTuple):
    """Scenarios row by row: weight · (seen · f(loss) + unseen · f(loss + added)) has the mean E[row's loss · f(L)]."""

    weights: Floats  # [scenario]
    losses: Floats
    seen: Floats  # [scenario, row]: from the defaults that happened,
    unseen: Floats  # and from those that might have
    added: Floats  # what one more default would lose


@dataclass(frozen=True)
class ScenarioSampler:
    """Each draw is twisted towards one target or none, and weighted against the mixture of all of those twists."""

    book: LoanBook
    targets: Floats  # the losses to twist towards; empty for no twisting
    twists_lgd: bool = True
    summed: int | None = None  # a row whose number of defaults takes every value, with its binomial probability
    negligible: float = 0.0  # the weight at which that binomial's tails are cut
    convolution: Convolution | None = None  # or some names whose defaults are summed over

    needs: ClassVar = Needs(pilot=192, pilot_seconds=0.012, first_round=1024, replicates=False)

    @property
    def seconds(self) -> float:
        book = self.book
        seconds = 1e-6 + 4e-9 * book.rows * (1 + 3 * len(self.targets) * self._cell_count)
        seconds += 6e-8 * np.sum(book.count > 1)
        seconds += 2e-8 * self._random_defaults + (self.convolution.seconds if self.convolution else 0.0)
        if self.summed is not None:
            seconds += 2e-7 * math.sqrt(book.count[self.summed])
        return float(seconds)

    @property
    def description(self) -> str:
        words = ", twisted defaults" * (len(self.targets) > 0 and bool(self._drawn.any()))
        words += ", one row summed exactly" * (self.summed is not None)
        return words + (f", {len(self.convolution.rows)} names summed by convolution" if self.convolution else "")

    @cached_property
    def _random_defaults(self) -> float:
        """Roughly how many LGDs a tail scenario draws."""
        book = self.book
        return 0.0 if book.lgd is None else float((self._drawn * np.maximum(book.pd, _TAIL_PD)) @ (book.lgd.shape >= 0))

    @property
    def _cell_count(self) -> int:
        twisting = self.book.lgd is not None and len(self.targets) and self.twists_lgd
        return int(np.clip(_CELL_VALUES // self.book.rows, _FEWEST_CELLS, _MOST_CELLS)) if twisting else 1

    @cached_property
    def _drawn(self) -> Floats:
        """Each row's count, or zero for a row that is summed over."""
        count = self.book.count.copy()
        count[self.convolution.rows if self.convolution else [] if self.summed is None else self.summed] = 0.0
        return count

    def sample(
        self, draws: FactorDraws, rng: np.random.Generator, noise: OwnNoise | None = None
    ) -> tuple[Floats, Floats]:
        width = self.book.rows * self._cell_count + self._random_defaults
        width += self.convolution.width if self.convolution else 0
        block, parts = max(int(_VALUES_AT_ONCE / width), 1), []
        for first in range(0, len(draws.points), block):
            part = slice(first, first + block)
            drawn = self._draw(draws.points[part], draws.shares[part], rng)
            losses, weights = drawn.total[:, None], np.exp(drawn.log_weights + draws.log_weights[part])[:, None]
            if self.convolution:
                losses, masses = self.convolution.outcomes(rng, losses[:, 0].copy(), drawn.probits, drawn.systematic)
                weights = weights * masses
            parts.append((losses, weights, drawn.probits[:, [self.summed or 0]]))
        losses, weights, probits = map(np.concatenate, zip(*parts, strict=True))
        if self.summed is None:
            return losses, weights
        p = probabilities(probits)[:, 0].copy()
        defaults, weights = _binomial_atoms(self.book.count[self.summed], p, weights[:, 0].copy(), self.negligible)
        return losses + self.book.size[self.summed] * defaults, weights

    def by_row(self, draws: FactorDraws, rng: np.random.Generator) -> Breakdown:
        book, drawn = self.book, replace(self, summed=None, convolution=None)._draw(draws.points, draws.shares, rng)
        p, added = probabilities(drawn.probits), np.tile(book.size, (len(draws.points), 1))
        if book.lgd is not None and drawn.systematic is not None:
            scenarios, rows = np.indices(p.shape).reshape(2, -1)
            quantiles = rng.random(p.size)
            lgds = lgd_given_default(rng, book.lgd, drawn.probits, drawn.systematic, scenarios, rows, quantiles)
            added *= lgds.reshape(p.shape)
        places = drawn.defaults.scenarios * book.rows + drawn.defaults.rows
        defaults = np.bincount(places, drawn.defaults.counts, p.size).reshape(p.shape)
        losses = np.bincount(places, drawn.losses, p.size).reshape(p.shape)
        # Any blend of the two terms is unbiased. This one is what averaging over the obligor's own default would give.
        blend = np.where(p < 1 - 1e-9, drawn.twists.mean_p() if drawn.twists else p, 1.0)
        unseen = (1 - blend) * (p / np.maximum(1 - p, 1e-9)) * (book.count - defaults) * added
        return Breakdown(np.exp(drawn.log_weights + draws.log_weights), drawn.total, blend * losses, unseen, added)

    def _draw(self, points: Floats, shares: Floats, rng: np.random.Generator) -> "_Drawn":
        book = self.book
        probits, systematic = book.given(book.drivers(points))
        twists, in_cells = None, self._cell_count > 1
        if len(self.targets) and self._drawn.any():
            large = _DECISIVE * self.targets.min()
            law = conditional(book, probits, systematic if in_cells else None, cells(self._cell_count), large)
            twists = _Twists(law, self._drawn, self.targets, shares, rng)
        defaults = draw_defaults(rng, book, self._drawn, probits, twists.p if twists else None)
        scenarios, rows, counts = defaults
        losses, typical = counts * book.size[rows], book.mean_size[rows]
        if book.lgd is not None and systematic is not None:
            quantiles = rng.random(len(rows))
            if twists and in_cells:
                caps = CAP * twists.target
                picked = pick_cells(law.sizes, twists.theta, caps, law.chance, scenarios, rows, quantiles)
                typical = law.sizes[scenarios, picked, rows]
            losses *= lgd_given_default(rng, book.lgd, probits, systematic, scenarios, rows, quantiles)
        log_weights = twists.log_weights(scenarios, counts, typical) if twists else np.zeros(len(points))
        return _Drawn(probits, systematic, twists, defaults, losses, log_weights)


class _Drawn(NamedTuple):
    probits: Floats  # [scenario, row]
    systematic: Floats | None
    twists: "_Twists | None"
    defaults: Defaults
    losses: Floats  # of each of those
    log_weights: Floats  # [scenario], of the twists alone

    @property
    def total(self) -> Floats:
        return np.bincount(self.defaults.scenarios, self.losses, len(self.probits)).astype(float)


class _Twists:
    """For each scenario, a mixture of twists and the one drawn from it."""

    def __init__(
        self, law: ConditionalLoss, count: Floats, targets: Floats, shares: Floats, rng: np.random.Generator
    ) -> None:
        self.law, self._targets = law, targets
        self.p, self.theta, self.target = law.p, np.zeros(len(law.p)), np.zeros(len(law.p))
        shares = np.where(shares >= _LEAST_SHARE, shares * (1 - _UNTWISTED), 0.0)
        self._shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        self._thetas, self._cumulants = np.zeros((2, *self._shares.shape))
        chosen = (np.cumsum(shares, axis=1) <= rng.random(len(shares))[:, None]).sum(axis=1)
        self.p = law.p.copy()
        for j in np.flatnonzero(shares.any(axis=0)):
            x, mine = np.where(shares[:, j] > 0, targets[j], 0.0), chosen == j
            self._thetas[:, j] = theta = law.twist(x)
            cumulants, twisted = law.twisted(theta, x)
            self._cumulants[:, j] = cumulants @ count
            self.p[mine], self.theta[mine], self.target[mine] = twisted[mine], theta[mine], targets[j]

    def mean_p(self) -> Floats:
        """The default probabilities, averaged over the twists that a scenario might have drawn."""
        mean = self._shares[:, -1:] * self.law.p
        for j in np.flatnonzero(self._shares[:, :-1].any(axis=0)):
            _, twisted = self.law.twisted(self._thetas[:, j].copy(), np.full(len(mean), self._targets[j]))
            mean += self._shares[:, j, None] * twisted
        return mean

    def log_weights(self, scenarios: Ints, counts: Floats, sizes: Floats) -> Floats:
        """From a list of the defaults, with the sizes that the twists took them to have."""
        with np.errstate(divide="ignore"):
            logs = np.log(self._shares) - self._cumulants
        for j in np.flatnonzero(self._thetas.any(axis=0)):
            capped = np.bincount(scenarios, counts * np.minimum(sizes, CAP * self._targets[j]), len(logs))
            logs[:, j] += self._thetas[:, j] * capped
        return -normalised(logs)[0]


def row_to_sum(book: LoanBook) -> int | None:
    """The row with a fixed LGD that holds the most of the obligors' own noise, if that is a fair part of it."""
    noise = book.count * (book.mean_size / book.mean_size.max()) ** 2 * np.sqrt(book.pd)
    eligible = (book.count <= _MOST_SUMMED) & (True if book.lgd is None else book.lgd.shape < 0)
    row = int(np.argmax(noise * eligible))
    return row if eligible[row] and noise[row] > _FAIR_PART * noise.sum() else None


@kernel
def _binomial_atoms(count: float, p: Floats, weights: Floats, negligible: float) -> tuple[Floats, Floats]:
    """Each draw's numbers of defaults, and their probabilities times its weight, padded with zero weights."""
    lowest, start, width = np.empty(len(p)), np.empty(len(p)), 1
    odds = np.empty(len(p))
    for n in range(len(p)):
        chance = min(p[n], 1.0 - 2e-16)
        odds[n], mode = chance / (1.0 - chance), min(np.floor((count + 1) * chance), count)
        ways = math.lgamma(count + 1) - math.lgamma(mode + 1) - math.lgamma(count - mode + 1)
        peak = weights[n] * math.exp(ways + mode * math.log(chance) + (count - mode) * math.log1p(-chance))
        low, term = mode, peak
        while low > 0 and term > negligible:
            low, term = low - 1, term * (low / ((count - low + 1) * odds[n]))
        lowest[n], start[n] = low, term
        high, term = mode, peak
        while high < count and term > negligible:
            high, term = high + 1, term * (odds[n] * (count - high) / (high + 1))
        width = max(width, int(high - low) + 1)
    defaults, out = np.empty((len(p), width)), np.empty((len(p), width))
    for n in range(len(p)):
        term = start[n]
        for j in range(width):
            k = min(lowest[n] + j, count)
            defaults[n, j], out[n, j] = k, term
            term = term * (odds[n] * (count - k) / (k + 1)) if term > 1e-300 else 0.0
    return defaults, out
