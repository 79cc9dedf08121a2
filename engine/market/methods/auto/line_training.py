"""Improves the proposal of a family of lines on its own draws, and measures how precise it then is."""

import math
from dataclasses import dataclass

import numpy as np

from engine.market.methods.auto.calibration import QuadratureCalibration
from engine.sampling.sobol import REPLICATES, Sobol

_GOOD_ENOUGH = 0.05  # a sparse rule's mean square error, beside the variance that training removes
_LEAST_FOUND = 1e-3  # lines that find less than this share of a tail say nothing of where it is
_FARTHEST_FORECAST = 64  # times the trial's lines: Sobol points' gain is not counted on past this


@dataclass(frozen=True)
class Trial:
    lines: int
    variance: float  # as from `TunedProposal.relative_variance`
    rate: float  # Sobol points make it fall as their number to this power
    residual: float  # the part that no function of the first uniform explains. The rest falls as their number

    def variance_at(self, lines: float) -> float:
        growth = min(max(lines / self.lines, 1), _FARTHEST_FORECAST)
        return min(self.variance / growth**self.rate, self.residual + max(self.variance - self.residual, 0) / growth)


def train(calibration: QuadratureCalibration, size: int) -> Trial:
    """One cross-entropy step from `size` lines."""
    family, proposal = calibration.family, calibration.family.proposal
    enough = 2 * min(error for _, error in calibration.errors) + _GOOD_ENOUGH * proposal.stakes.max()
    rule = next(rule for rule, error in calibration.errors if error <= enough)
    uniforms = Sobol(family.mixture.dimensions, proposal.rng).uniforms(0, size)
    order, points = np.argsort(uniforms[:, 0]), family.draw(uniforms)
    lines = family.lines(points)
    terms = calibration.terms(lines, rule, family.losses(proposal.problem.ladder, lines, rule.nodes))

    # The proposal that makes a sum of variances least is in proportion to the root of the sum of squares.
    relative = np.maximum(terms, 0) / np.maximum(terms.mean(axis=0), _LEAST_FOUND)
    values = np.sqrt((np.square(relative) * proposal.stakes / proposal.stakes.max()).sum(axis=(1, 2)))
    family.improve(points, lines, values / max(values.mean(), _LEAST_FOUND))

    variance = proposal.relative_variance(terms)
    gain = float((relative.var(axis=0) * proposal.stakes).max()) / max(variance, 1e-300)
    rate = min(math.log(max(gain, 1)) / math.log(size / REPLICATES), family.best_rate)
    steps = np.diff(relative[order], axis=0)  # between neighbours in the first uniform
    residual = float((np.square(steps).mean(axis=0) / 2 * proposal.stakes).max()) if variance < math.inf else math.inf
    return Trial(size, variance, rate, residual)
