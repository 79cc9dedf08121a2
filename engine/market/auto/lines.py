"""Conditional Monte Carlo along lines, with Sobol points for the lines themselves."""

import numpy as np

from engine.market.auto.points import SECONDS_PER_INPUT, paced
from engine.market.auto.rules import Rule
from engine.market.auto.survey import Survey
from engine.market.auto.sweep import sweep
from engine.measures.curve import TailCurve
from engine.measures.grid import LossGrid
from engine.measures.plan import TailPlan
from engine.measures.tally import tally_curves
from engine.sampling.plan import Batch, Pace, Summary
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import batch_stream, scramble_stream

_SECONDS_PER_PLACE = 1.2e-8
_CHECK_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
_FEWEST_LINES, _FEWEST_CHECKS = 1024, 48


class LinePlan(TailPlan):
    """`spread` is the relative variance between lines, and `goal` the one that the run must reach.

    `effort` is the seconds that this takes or, under a sample budget, the samples.
    """

    def __init__(self, survey: Survey, grid: LossGrid, spread: float, goal: float) -> None:
        geometry, problem = survey.geometry, survey.geometry.guide.problem
        super().__init__(problem.request, grid)
        self._survey, self._sobol = survey, Sobol(geometry.dimensions, scramble_stream(self.seed))
        dense, samples = len(survey.spacing.dense.nodes), self.request.simulation.samples
        overhead = SECONDS_PER_INPUT * 1.5 * geometry.dimensions + _SECONDS_PER_PLACE * len(survey.spacing.places)

        def pace(rule: Rule, share: float) -> Pace:
            evaluations, first = len(rule.nodes) + share * dense, max(_FEWEST_LINES, round(_FEWEST_CHECKS / share))
            return paced(overhead + evaluations * problem.seconds_per_loss, first, evaluations)

        def effort(rule: Rule, error: float, share: float) -> float:
            lines, cost = (spread + error / share) / goal, pace(rule, share)
            if samples:
                return lines * cost.samples_per_draw + samples * survey.bias**2 / goal
            return max(lines, cost.first) * cost.seconds_per_draw

        options = [(rule, error, share) for rule, error in survey.errors for share in _CHECK_SHARES]
        self._rule, error, self._check_share = min(options, key=lambda option: effort(*option))
        self.effort, self.pace = effort(self._rule, error, self._check_share), pace(self._rule, self._check_share)
        self.choice = (
            f"{geometry.name}, with scrambled Sobol points; {len(self._rule.nodes)} evaluations a line, "
            f"corrected with {dense} on one line in {round(1 / self._check_share)}"
        )

    def sample(self, batch: Batch) -> Summary:
        survey, rule, size = self._survey, self._rule, batch.size
        geometry, places, dense = survey.geometry, survey.spacing.places, survey.spacing.dense
        lines = geometry.lines(geometry.mixture.draw(self._sobol.uniforms(batch.start, size)))
        densities, slots = geometry.densities(lines, places), np.arange(size) // (size // REPLICATES)
        rough = rule.spread(survey.losses(lines, rule.nodes))
        moments = sweep(places, rough, densities, self.grid, slots, REPLICATES)

        checked = np.flatnonzero(batch_stream(self.seed, batch.index).random(size) < self._check_share)
        fine = dense.spread(survey.losses(lines.take(checked), dense.nodes))
        for losses, sign in ((fine, 1), (rough[checked], -1)):
            part = sweep(places, losses, densities[checked], self.grid, slots[checked], REPLICATES)
            moments += sign / self._check_share * part
        return tally_curves(moments, size, size * len(rule.nodes) + len(checked) * len(dense.nodes))

    def curve(self, total: Summary) -> TailCurve:
        """The dense rule's own error is added to the variance."""
        curve = super().curve(total)
        curve.covariance[:] += self._survey.bias**2 * curve.moments[:, [0, 0, 1]] * curve.moments[:, [0, 1, 1]]
        return curve
