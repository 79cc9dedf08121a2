"""Improves the proposal of a family of lines on its own draws, and measures how precise it then is."""

from dataclasses import replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry
from engine.market.auto.survey import Survey
from engine.sampling.sobol import Sobol

_GOOD_ENOUGH = 0.02  # a sparse rule's mean square error, for this purpose
_FEWER_SPIKES, _LEAST_SPIKES = 4.0, 0.01


def train(survey: Survey, size: int) -> float:
    """One cross-entropy step from `size` lines. Returns their relative variance, as `Guide.spread` does."""
    geometry, guide = survey.geometry, survey.geometry.guide
    least = min(error for _, error in survey.errors)
    rule = next(rule for rule, error in survey.errors if error <= 2 * least + _GOOD_ENOUGH)
    points = geometry.mixture.draw(Sobol(geometry.dimensions, guide.rng).uniforms(0, size))
    lines = geometry.lines(points)
    losses = rule.spread(survey.losses(lines, rule.nodes, "ladder"))
    guide.inputs.evaluations += size * len(rule.nodes)

    shares = survey.shares(losses, geometry.densities(lines, survey.spacing.places))
    values = np.average(shares / np.maximum(shares.mean(axis=0), 1e-300), axis=2, weights=guide.stakes).mean(axis=1)
    spike_share = _spike_share(geometry, points, np.square(values), lines.log_weights)
    geometry.adopt(replace(geometry.proposal.improved(points, values), spike_share=spike_share))
    return guide.spread(shares)


def _spike_share(geometry: Geometry, points: Floats, squares: Floats, log_weights: Floats) -> float:
    """Many components make Sobol points less even, so spikes get a smaller share where the variance allows it."""
    now = geometry.proposal.spike_share
    fewer = max(now / _FEWER_SPIKES, _LEAST_SPIKES)
    if fewer >= now:
        return now
    mixture = replace(geometry.proposal, spike_share=fewer).mixture()
    ratios = np.exp(geometry.log_weights(points, mixture) - log_weights)
    return fewer if np.mean(squares * ratios) - 1 < 1.3 * (squares.mean() - 1) + 0.05 else now
