"""Strata with exact probabilities, and how to draw from each."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainccinv, gammaincinv, ndtri

from engine.kernels.jit import Floats, Ints
from engine.market.published.proposal import SMALLEST_MIXING, Draws, Proposal, standard_normals
from engine.market.published.quadratic import Quadratic
from engine.sampling.allocation import whole_counts

_BLOCK_ELEMENTS = 65_536  # normal variates drawn at a time where most are thrown away: they should stay in the cache
_MOST_CUTS = 2
_MOST_SHELLS = 12
_OUTWARD = 1.5  # above 1, outer shells are less likely than inner ones but get as many draws
_MOST_TOSSES = 24.0  # for each draw that is kept, however few strata an allocation favours


@dataclass(frozen=True)
class Scenarios:
    """Draws in order of stratum. The mean of weight · f over a stratum estimates E[f; stratum]."""

    draws: Draws
    weights: Floats
    cells: Ints | None = None  # finer strata with fixed counts of their own, where there are any


class Strata(ABC):
    """A partition of the scenarios, and a distribution to sample within each part."""

    shares: Floats  # of the draws, unless an allocation says otherwise
    shape: tuple[int, ...]  # how the strata neighbour each other
    replicates: int = 1  # more than one where the draws of a batch depend on each other
    cheap_draws: float = 0.0  # per scenario: those that are rejected, or estimate the strata's probabilities
    guide_samples: float = 0.0  # those of them that count as samples

    def counts(self, rng: np.random.Generator, shares: Floats, size: int) -> Ints:
        return whole_counts(shares, size, self.least)

    def affordable(self, shares: Floats) -> Floats:
        """The shares nearest to an allocation that can be filled at a bounded cost."""
        return shares

    @property
    def least(self) -> int:
        """The fewest draws in a stratum: two give its variance."""
        return 2

    @abstractmethod
    def draw(self, rng: np.random.Generator, counts: Ints) -> Scenarios:
        """Exactly `counts` draws from the strata."""

    def _equal(self, *shape: int) -> None:
        self.shape, self.shares = shape, np.full(math.prod(shape), 1 / math.prod(shape))


class Whole(Strata):
    """No strata."""

    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self._equal(1)

    def draw(self, rng: np.random.Generator, counts: Ints) -> Scenarios:
        draws = self.proposal.place(self._innovations(rng, counts))
        return Scenarios(draws, np.exp(self.proposal.log_weight(draws)) / len(counts))

    def _innovations(self, rng: np.random.Generator, counts: Ints) -> Draws:
        return self.proposal.innovations(rng, int(counts.sum()))


class Direction(Whole):
    """Equally likely slices of ξ along a unit vector: GHS section 3."""

    def __init__(self, proposal: Proposal, direction: Floats, count: int) -> None:
        self.proposal, self._direction = proposal, direction
        self._equal(count)

    def _innovations(self, rng: np.random.Generator, counts: Ints) -> Draws:
        free, slices = super()._innovations(rng, counts), np.repeat(np.arange(len(counts)), counts)
        return Draws(_with_part(free.normals, self._direction, _uniforms(rng, slices, len(counts))), free.mixing)


class DirectionAndMixing(Strata):
    """Those slices crossed with equally likely slices of W, as in Hörmann and Başoğlu's SIS.

    A stratum with draws to spare is cut again into cells of two or more: first into shells around the direction, then
    along both variables. That wins back what an allocation loses by guarding against its pilot's errors.
    """

    def __init__(self, proposal: Proposal, direction: Floats, count: int) -> None:
        self._proposal, self._direction = proposal, direction
        self._equal(count, count)

    def draw(self, rng: np.random.Generator, counts: Ints) -> Scenarios:
        strata, gamma = np.repeat(np.arange(len(counts)), counts), self._proposal.mixing
        assert gamma is not None
        shells = np.clip(counts // self.least, 1, _MOST_SHELLS if self._proposal.factors > 1 else 1)
        cuts = np.clip(np.sqrt(counts / shells / self.least).astype(np.int64), 1, _MOST_CUTS)[strata]
        place, shells = np.arange(len(strata)) - (np.cumsum(counts) - counts)[strata], shells[strata]
        cell = place % (cuts**2 * shells)
        square, shell = np.divmod(cell, shells)
        along, across = (
            _uniforms(rng, coarse * cuts + fine, self.shape[0] * cuts)
            for coarse, fine in zip(np.unravel_index(strata, self.shape), np.divmod(square, cuts), strict=True)
        )
        inner, outer = ((1 - (shell + k) / shells) ** _OUTWARD for k in (0, 1))  # the mass beyond a shell's two edges
        aside = self._aside(rng, inner - rng.random(len(strata)) * (inner - outer))
        mixing = np.maximum(gamma.scale * gammaincinv(gamma.shape, across), SMALLEST_MIXING)
        draws = self._proposal.place(Draws(_with_part(aside, self._direction, along), mixing))
        cells = strata * (_MOST_CUTS**2 * _MOST_SHELLS) + cell
        unevenness = counts[strata] * (inner - outer) / (cuts**2 * np.bincount(cells)[cells])
        return Scenarios(draws, np.exp(self._proposal.log_weight(draws)) * unevenness / len(counts), cells)

    def _aside(self, rng: np.random.Generator, tails: Floats) -> Floats:
        """Normal vectors at right angles to the direction, whose lengths are exceeded with given probabilities."""
        normals = standard_normals(rng, len(tails), self._proposal.factors)
        if self._proposal.factors == 1:
            return normals
        normals -= np.outer(normals @ self._direction, self._direction)
        lengths = np.sqrt(2 * gammainccinv((self._proposal.factors - 1) / 2, np.maximum(tails, 1e-300)))
        return normals * (lengths / np.linalg.norm(normals, axis=1))[:, None]


def _with_part(normals: Floats, direction: Floats, probabilities: Floats) -> Floats:
    """Normal vectors whose parts along a direction are replaced by given quantiles."""
    return normals + np.outer(ndtri(probabilities) - normals @ direction, direction)


class Radius(Whole):
    """Equally likely shells of ξ: GHS section 5."""

    def __init__(self, proposal: Proposal, count: int) -> None:
        self.proposal = proposal
        self._equal(count)

    def _innovations(self, rng: np.random.Generator, counts: Ints) -> Draws:
        free, shells = super()._innovations(rng, counts), np.repeat(np.arange(len(counts)), counts)
        squared_radii = 2 * gammaincinv(self.proposal.factors / 2, _uniforms(rng, shells, len(counts)))
        stretch = np.sqrt(squared_radii) / np.linalg.norm(free.normals, axis=1)
        return Draws(free.normals * stretch[:, None], free.mixing)


def _uniforms(rng: np.random.Generator, slices: Ints, count: int | Ints) -> Floats:
    return np.clip((slices + rng.random(len(slices))) / count, 1e-300, 1 - 2**-53)


class Tossed(Strata):
    """Intervals of a quadratic Q, filled by tossing each draw into its bin until all are full: GHS section 5.

    With a `level` they are intervals of W·(Q − level), on which a twist's likelihood ratio depends alone. The edges
    are sample quantiles, so the strata are only about equally likely, but their probabilities are exact. `grid` is the
    number of strata and of bins in each; a stratum's draws are split evenly among its bins.
    """

    def __init__(
        self,
        proposal: Proposal,
        quadratic: Quadratic,
        grid: tuple[int, int],
        rng: np.random.Generator,
        level: float | None = None,
    ) -> None:
        self._proposal, self._quadratic, self._level = proposal, quadratic.in_innovations(proposal), level
        bins, self._cuts = math.prod(grid), grid[1]
        blocks = math.ceil(max(20_000, 100 * bins) / _block(proposal))
        values = np.concatenate([self._variable(proposal.innovations(rng, _block(proposal))) for _ in range(blocks)])
        self._edges = edges = np.quantile(values, np.arange(1, bins) / bins)
        sides = quadratic.sides(proposal, edges) if level is None else quadratic.indirect_sides(proposal, level, edges)
        self._probabilities = np.diff(sides[0], prepend=0.0, append=1.0)
        self.shares, self.shape = self._probabilities.reshape(grid).sum(axis=1), grid[:1]
        self.cheap_draws = 1.0 if self._cuts == 1 else min(_MOST_TOSSES, grid[0])

    def affordable(self, shares: Floats) -> Floats:
        most = _MOST_TOSSES * self.shares
        scale = brentq(lambda scale: np.minimum(scale * shares, most).sum() - 1, 0.5, (most / shares).max())
        return np.minimum(scale * shares, most)

    @property
    def least(self) -> int:
        return 2 * self._cuts

    @property
    def fillable(self) -> bool:
        """False where rounding has run edges together, so that some bin would never fill."""
        return bool(self._probabilities.min() > 0.2 / len(self._probabilities) and np.all(np.diff(self._edges) > 0))

    def _variable(self, innovations: Draws) -> Floats:
        values = self._quadratic(innovations)
        return values if self._level is None else innovations.mixing * (values - self._level)

    def draw(self, rng: np.random.Generator, counts: Ints) -> Scenarios:
        by_bin = ((counts[:, None] + np.arange(self._cuts)) // self._cuts).ravel()
        draws, bins = self._proposal.place(self._fill(rng, by_bin)), np.repeat(np.arange(len(by_bin)), by_bin)
        factors = self._probabilities * np.repeat(counts, self._cuts) / by_bin
        return Scenarios(draws, np.exp(self._proposal.log_weight(draws)) * factors[bins], bins)

    def _fill(self, rng: np.random.Generator, counts: Ints) -> Draws:
        missing, parts, labels = counts.copy(), [], []
        while missing.any():
            size = min(_block(self._proposal), int(1.2 * (missing / self._probabilities).max()) + 16)
            innovations = self._proposal.innovations(rng, size)
            bins = self._edges.searchsorted(self._variable(innovations)).astype(np.int16)
            wanted = np.flatnonzero(missing[bins])
            wanted = wanted[np.argsort(bins[wanted], kind="stable")]
            ranks = np.arange(len(wanted)) - bins[wanted].searchsorted(bins[wanted])
            kept = wanted[ranks < missing[bins[wanted]]]
            missing -= np.bincount(bins[kept], minlength=len(counts))
            parts.append(innovations[kept])
            labels.append(bins[kept])
        return Draws.join(parts)[np.argsort(np.concatenate(labels), kind="stable")]


class Slice:
    """A proposal given low < Q ≤ high, sampled by rejection from its twist at `low`, so that rarity costs nothing."""

    def __init__(self, proposal: Proposal, quadratic: Quadratic, low: float, high: float) -> None:
        self.proposal, self._low, self._high = proposal, low, high
        self.probability = quadratic.tail(proposal, low) - quadratic.tail(proposal, high)
        self._envelope, self._theta = quadratic.twist(proposal, low) if math.isfinite(low) else (proposal, 0.0)
        self._quadratic = quadratic.in_innovations(self._envelope)
        # The densities' ratio is exp(ψ − θ Qₓ), so ψ can be read off at any one point.
        point = self._envelope.place(Draws(np.zeros((1, proposal.factors)), np.full(1, _mean_mixing(self._envelope))))
        log_ratio = self._envelope.log_weight(point) - proposal.log_weight(point)
        log_bound = float((log_ratio + self._tilt(quadratic(point), point.mixing))[0])
        self.acceptance = self.probability / math.exp(min(log_bound, 0.0)) if log_bound > -700 else 0.0

    def _tilt(self, values: Floats, mixing: Floats) -> Floats:
        return self._theta * mixing * (values - self._low) if self._theta else np.zeros(len(values))

    def draw(self, rng: np.random.Generator, count: int) -> Draws:
        parts, missing = [], count
        while missing:
            size = min(_block(self.proposal), int(1.2 * missing / self.acceptance) + 16)
            innovations = self._envelope.innovations(rng, size)
            values = self._quadratic(innovations)
            inside = np.flatnonzero((values > self._low) & (values <= self._high))
            kept = inside[rng.exponential(size=len(inside)) >= self._tilt(values[inside], innovations.mixing[inside])]
            parts.append(innovations[kept[:missing]])
            missing -= len(parts[-1])
        return self._envelope.place(Draws.join(parts))


class Slices(Strata):
    """A few intervals of a quadratic, each with a proposal of its own: Pupashenko (4.29) and (4.44)."""

    def __init__(self, slices: list[Slice], shares: Floats) -> None:
        self._slices, self.shares, self.shape = slices, shares, (len(slices),)
        self.cheap_draws = float(shares @ [1 / part.acceptance for part in slices]) - 1

    def affordable(self, shares: Floats) -> Floats:
        cost = float(shares @ [1 / part.acceptance for part in self._slices]) - 1
        allowed = 4 * (1 + self.cheap_draws)
        return shares if cost <= allowed else self.shares + (shares - self.shares) * allowed / cost

    def draw(self, rng: np.random.Generator, counts: Ints) -> Scenarios:
        parts = [part.draw(rng, int(count)) for part, count in zip(self._slices, counts, strict=True)]
        weights = [s.probability * np.exp(s.proposal.log_weight(d)) for s, d in zip(self._slices, parts, strict=True)]
        return Scenarios(Draws.join(parts), np.concatenate(weights))


class Controlled(Slices):
    """Plain Monte Carlo with the indicators of Q's intervals as control variates, in the form of weights.

    Regression on indicators gives each draw the weight P(its interval) / (the draws in that interval): Nguyen (6). So
    the counts are left to chance, as in plain sampling, but kept at two or more, because an empty interval is a bias.
    """

    def counts(self, rng: np.random.Generator, shares: Floats, size: int) -> Ints:
        return whole_counts(rng.multinomial(size, shares / shares.sum()) / size, size, self.least)


def _block(proposal: Proposal) -> int:
    return max(_BLOCK_ELEMENTS // proposal.factors, 256)


def _mean_mixing(proposal: Proposal) -> float:
    return proposal.mixing.mean if proposal.mixing else 1.0
