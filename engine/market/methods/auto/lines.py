"""Conditional Monte Carlo along lines, with Sobol points for the lines themselves."""

import numpy as np

from engine.importance.plan import SobolPlan, replicated_schedule
from engine.market.methods.auto.calibration import CAUTION, QuadratureCalibration
from engine.market.methods.auto.line_integrals import line_integrals
from engine.market.methods.auto.line_training import Trial
from engine.market.methods.auto.quadrature import Rule
from engine.measures.accumulators import accumulate_curves
from engine.measures.curve import TailCurve
from engine.sampling.evaluations import counted_apart, evaluations
from engine.sampling.plan import Batch, Schedule, Summary
from engine.sampling.streams import batch_stream

_SECONDS_PER_PLACE, _SECONDS_PER_LINE = 1.2e-8, 5e-7
_CHECK_SHARES = [0.5**k for k in range(1, 8)]
_FEWEST_LINES, _FEWEST_CHECKS = 1024, 48  # for a replicate's mean to be near normal, and for each to have a check
_SAMPLES_PER_LINE = 8  # roughly, for a forecast


class LinePlan(SobolPlan):
    """`effort` is the seconds that it takes to reach the calibration's goal or, under a sample budget, the samples."""

    def __init__(self, calibration: QuadratureCalibration, trial: Trial) -> None:
        family, goal, dense = calibration.family, calibration.goal, calibration.rules.dense
        heavy = calibration.heavy_variance()
        problem = family.proposal.problem
        samples, variance = problem.simulation.samples, trial.variance
        variance = trial.variance_at(samples / _SAMPLES_PER_LINE if samples else variance / goal)

        def option(rule: Rule, error: float, share: float) -> tuple[float, Schedule, Rule, float]:
            nodes, places = len(rule.nodes) + share * len(dense.nodes), len(rule.places) + share * len(dense.places)
            seconds = _SECONDS_PER_LINE + family.mixture.seconds_per_draw + _SECONDS_PER_PLACE * places
            seconds += nodes * problem.seconds_per_loss
            # The run's own variance cannot be trusted until it has met the rare lines that the probes foresee.
            first = min(max(_FEWEST_LINES, _FEWEST_CHECKS / share, (heavy + error / share / CAUTION) / goal), 1e12)
            lines = (variance + heavy + error / share) / goal
            bias = calibration.worst_bias**2 / goal
            effort = lines * nodes + samples * bias if samples else max(lines, first) * seconds
            return effort, replicated_schedule(seconds, round(first), nodes), rule, share

        options = (option(rule, error, share) for rule, error in calibration.errors for share in _CHECK_SHARES)
        self.effort, schedule, self._rule, self._check_share = min(options, key=lambda option: option[0])
        super().__init__(problem.asked, calibration.grid, schedule, family.mixture.dimensions, family.proposal.attempt)
        self.calibration = calibration
        self.choice = (
            f"{family.name}, with scrambled Sobol points; {len(self._rule.nodes)} evaluations a line, "
            f"corrected with {len(dense.nodes)} on one line in {round(1 / self._check_share)}"
        )

    @counted_apart()
    def sample(self, batch: Batch) -> Summary:
        """Each line adds its sparse estimate. One checked with the chance π also adds (dense − sparse) / π."""
        calibration, rule, size = self.calibration, self._rule, batch.size
        family, dense, replicates = calibration.family, calibration.rules.dense, self.replicates
        lines, loss = family.lines(family.draw(self.uniforms(batch))), family.proposal.problem.loss
        sparse, densities = family.losses(loss, lines, rule.nodes), family.densities(lines, rule.places)
        chances = calibration.check_chances(rule, self._check_share, sparse, densities)
        checked = np.flatnonzero(batch_stream(self.seed, batch.index).random(size) < chances)
        lines, boosts, slots = lines.take(checked), 1 / chances[checked, None], np.arange(size) // (size // replicates)
        densities[checked] *= 1 - boosts
        moments = line_integrals(rule.places, rule.interpolated(sparse), densities, self.grid, slots, replicates)
        fine = dense.interpolated(family.losses(loss, lines, dense.nodes))
        densities = family.densities(lines, dense.places)
        moments += line_integrals(dense.places, fine, densities * boosts, self.grid, slots[checked], replicates)
        return accumulate_curves(moments, size, evaluations())

    def curve(self, total: Summary) -> TailCurve:
        """The dense rule's own errors, in a probability and in a mean excess, are added to the variance."""
        curve, offsets, bias = super().curve(total), self.grid.nodes - self.grid.centre, self.calibration.bias
        probabilities, excesses = curve.moments[:, 0], curve.moments[:, 1] - offsets * curve.moments[:, 0]
        curve.covariance[:] += np.square(bias[0] * probabilities)[:, None] * np.vander(offsets, 3, True)
        curve.covariance[:, 2] += np.square(bias[1] * excesses)
        return curve
