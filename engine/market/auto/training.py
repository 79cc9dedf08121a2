"""Improves the proposal of a family of lines on its own draws, and measures how precise it then is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry
from engine.market.auto.survey import Survey
from engine.sampling.sobol import REPLICATES, Sobol

_GOOD_ENOUGH = 0.05  # a sparse rule's mean square error, for this purpose
_FEWER_SPIKES, _LEAST_SPIKES = 4.0, 0.01


@dataclass(frozen=True)
class Trial:
    lines: int
    spread: float  # their relative variance, as from `Guide.spread`
    rate: float  # Sobol points make it fall as their number to this power

    def spread_at(self, lines: float) -> float:
        return self.spread / min(max(lines / self.lines, 1), 64) ** self.rate


def train(survey: Survey, size: int) -> Trial:
    """One cross-entropy step from `size` lines."""
    geometry, guide = survey.geometry, survey.geometry.guide
    least = min(error for _, error in survey.errors)
    rule = next(rule for rule, error in survey.errors if error <= 2 * least + _GOOD_ENOUGH)
    points = geometry.mixture.draw(Sobol(geometry.dimensions, guide.rng).uniforms(0, size))
    lines = geometry.lines(points)
    shares = survey.shares(lines, rule, survey.losses(lines, rule.nodes, "ladder"))
    guide.inputs.evaluations += size * len(rule.nodes)

    # The proposal that makes a sum of variances least is in proportion to the root of the sum of squares.
    relative = shares / np.maximum(shares.mean(axis=0), 1e-300)
    values = np.sqrt(np.square(relative).sum(axis=1) @ guide.stakes)
    values /= max(values.mean(), 1e-300)
    proposal = geometry.proposal.improved(points, values)
    fewer = max(geometry.proposal.spike_share / _FEWER_SPIKES, _LEAST_SPIKES)
    if fewer < geometry.proposal.spike_share and _can_spare(geometry, fewer, points, values, lines.log_weights):
        proposal = replace(proposal, spike_share=fewer)
    geometry.adopt(proposal)

    spread = guide.spread(shares)
    gain = float((relative.var(axis=0) * guide.stakes).max()) / max(spread, 1e-300)
    rate = math.log(max(gain, 1)) / math.log(size / REPLICATES)
    return Trial(size, spread, min(rate, geometry.smoothness / (6 + geometry.dimensions)))


def _can_spare(geometry: Geometry, spike_share: float, points: Floats, values: Floats, log_weights: Floats) -> bool:
    """Whether a smaller share of spikes would add little variance. Many components make Sobol points less even."""
    mixture = replace(geometry.proposal, spike_share=spike_share).mixture()
    ratios, squares = np.exp(geometry.log_weights(points, mixture) - log_weights), np.square(values)
    return bool(np.mean(squares * ratios) - 1 < 1.3 * (squares.mean() - 1) + 0.05)
