"""The papers' ways to stratify. Each takes the tuning so far and a proposal, and returns strata."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from engine.kernels.jit import Floats
from engine.market.published import aims
from engine.market.published.errors import Watch
from engine.market.published.proposal import Proposal, seconds_per_draw
from engine.market.published.rejection import Controlled, Slice, Slices, Tossed
from engine.market.published.strata import Direction, DirectionAndMixing, Radius, Strata, Whole
from engine.market.published.tuning import Tuning
from engine.market.published.two_phase import TwoPhase, cheap_draws_per_scenario

_LEAST_ACCEPTANCE = 0.003
_CONTROL_SPACING = 0.8  # each control's tail probability is at most this share of the one before
_MOST_CONTROLS = 16
_POOL_SECONDS = 2e-3  # for the cheap draws behind one scenario in each stratum, so that a batch stays short


def whole(tuning: Tuning, proposal: Proposal) -> Strata:
    return Whole(proposal)


def direction(tuning: Tuning, proposal: Proposal) -> Strata:
    """Along the shift, or with no shift along the deltas."""
    if proposal.shift is not None:
        proposal = aims.aligned(tuning, proposal)
    axis = next(v for v in (proposal.location, tuning.guide.quadratic.linear, _first_axis(proposal)) if v @ v > 1e-24)
    kind = DirectionAndMixing if proposal.mixing else Direction
    return kind(proposal, axis / np.linalg.norm(axis), _count(tuning))


def eigenvector(tuning: Tuning, proposal: Proposal) -> Strata:
    return Direction(proposal, _first_axis(proposal), _count(tuning))


def radius(tuning: Tuning, proposal: Proposal) -> Strata:
    return Radius(proposal, _count(tuning))


def approximation(tuning: Tuning, proposal: Proposal) -> Strata:
    """About equally likely intervals of the guide."""
    count = _count(tuning)
    if _is_exact(tuning):
        level = tuning.guide_level(tuning.aim) if tuning.simulation.method == "twist" else None
        cuts = 1 if tuning.simulation.allocation == "proportional" else 2
        strata = Tossed(proposal, tuning.guide.quadratic, (count, cuts), tuning.rng, level)
        return strata if strata.fillable else Whole(proposal)
    values = tuning.evaluate(proposal.draw(tuning.rng, tuning.guide_draws(20_000, 0.02)))
    edges = np.unique(np.quantile(values, np.arange(1, count) / count))
    shares = np.bincount(edges.searchsorted(values), minlength=len(edges) + 1) + 1.0
    return Layout(proposal, [proposal] * len(shares), edges).estimated(tuning, shares / shares.sum())


def controls(tuning: Tuning, proposal: Proposal) -> Strata:
    """One control variate for each target: whether the guide exceeds it."""
    values, weights = tuning.surveyed()[1], tuning.survey.weights
    targets = tuning.targets()
    edges, tails = [], [1.0]
    for level in sorted(map(tuning.guide_level, targets[:: math.ceil(len(targets) / _MOST_CONTROLS)])):
        if 0 < (tail := float(np.average(values > level, weights=weights))) < _CONTROL_SPACING * tails[-1]:
            edges.append(level)
            tails.append(tail)
    layout = Layout(proposal, [proposal] * len(tails), np.array(edges))
    if not _is_exact(tuning):
        return layout.estimated(tuning, -np.diff(tails, append=0.0))
    slices = layout.slices(tuning)
    return Controlled(slices, np.array([part.probability for part in slices])) if slices else Whole(proposal)


@dataclass(frozen=True)
class Layout:
    """Intervals of the guide between `edges`, a proposal for each, and a `source` that reaches them all."""

    source: Proposal
    proposals: list[Proposal]
    edges: Floats

    def strata(self, tuning: Tuning, shares: Floats) -> Strata | None:
        """None if some interval is too thin to sample."""
        if not _is_exact(tuning):
            return self.estimated(tuning, shares)
        return Slices(slices, shares) if (slices := self.slices(tuning)) else None

    def slices(self, tuning: Tuning) -> list[Slice] | None:
        ends = pairwise([-math.inf, *self.edges, math.inf])
        slices = [Slice(own, tuning.guide.quadratic, *pair) for own, pair in zip(self.proposals, ends, strict=True)]
        return slices if all(part.acceptance > _LEAST_ACCEPTANCE for part in slices) else None

    def estimated(self, tuning: Tuning, shares: Floats) -> Strata:
        forecast, watch = Forecast(tuning, self.source, self.proposals), Watch.of(tuning)
        within = watch.variances(forecast.sums(watch, self.edges))[0].sum(axis=1) @ (1 / shares)
        pool = cheap_draws_per_scenario(forecast.pool_variance(watch, self.edges), float(within))
        pool = min(pool, max(_POOL_SECONDS / len(shares) / seconds_per_draw(self.source.factors), 2.0))
        if tuning.guide.is_loss:
            pool = 2.0 if (tuning.simulation.samples or math.inf) >= 4_000 else 1.0  # its draws are not cheap
        return TwoPhase(self.source, self.proposals, tuning.guide, self.edges, shares, pool)


class Forecast:
    """What the survey says of the variance in each interval of the guide, for any edges."""

    def __init__(self, tuning: Tuning, source: Proposal, proposals: list[Proposal]) -> None:
        draws, self._values = tuning.surveyed()
        self._losses, self._weights = tuning.survey.losses, tuning.survey.weights / len(draws)
        distinct = {id(proposal): proposal for proposal in (source, *proposals)}
        ratios = {key: np.exp(np.clip(own.log_weight(draws), -150, 150)) for key, own in distinct.items()}
        self._source_ratios, self._ratios = ratios[id(source)], np.array([ratios[id(own)] for own in proposals])

    def sums(self, watch: Watch, edges: Floats) -> Floats:
        """As `Watch.sums` would give for a run."""
        strata, count = edges.searchsorted(self._values), len(self._ratios)
        ratios = self._ratios[strata, np.arange(len(strata))]
        mass = self._weights / ratios
        return watch.sums(strata, count, self._losses, ratios * np.bincount(strata, mass, count)[strata], mass)

    def pool_variance(self, watch: Watch, edges: Floats) -> float:
        """The relative variance that one cheap draw brings to the tail probabilities, through the strata's own."""
        strata, count = edges.searchsorted(self._values), len(self._ratios)
        ratios = self._ratios[strata, np.arange(len(strata))]
        mass = self._weights / ratios
        first, second = (np.bincount(strata, m, count) for m in (mass, mass * self._source_ratios / ratios))
        tails = np.array([np.bincount(strata, self._weights * (self._losses > x), count) for x in watch.losses])
        parts = tails / np.maximum(tails.sum(axis=1, keepdims=True), 1e-300)
        moments = parts**2 @ (second / np.maximum(first, 1e-150) ** 2)
        return float(np.maximum(moments - 1, 0) @ watch.tail_emphasis(self.sums(watch, edges)))


def _is_exact(tuning: Tuning) -> bool:
    return tuning.simulation.strata_probabilities == "exact"


def _count(tuning: Tuning) -> int:
    assert tuning.simulation.strata is not None
    return tuning.simulation.strata


def _first_axis(proposal: Proposal) -> Floats:
    return np.eye(1, proposal.factors)[0]
