"""Conditional Monte Carlo along lines, with Sobol points for the lines themselves."""

import math
from dataclasses import dataclass, replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry, Lines
from engine.market.auto.points import SECONDS_PER_INPUT, paced
from engine.market.auto.rules import Rule, Spacing
from engine.market.auto.sweep import sweep
from engine.measures.curve import TailCurve
from engine.measures.grid import LossGrid
from engine.measures.plan import TailPlan
from engine.measures.tally import tally_curves
from engine.sampling.plan import Batch, Summary
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import batch_stream, scramble_stream

_PROBES = 96
_SECONDS_PER_PLACE = 1.2e-8
_CHECK_SHARES = (1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)


@dataclass(frozen=True)
class Survey:
    """What dense lines through some tail scenarios show of one geometry."""

    geometry: Geometry
    spacing: Spacing
    bias: float  # a bound on the dense rule's relative error in a tail probability
    errors: list[tuple[Rule, float]]  # each sparse rule, and its mean square relative error on one line
    spread: float  # the relative variance between lines


def survey(geometry: Geometry, grid: LossGrid, dense_count: int) -> Survey:
    guide = geometry.guide
    picked = guide.pick(guide.pilot, 512)
    z = guide.inputs.spherical(guide.pilot.inputs[picked])
    probes = np.linspace(0, len(picked) - 1, _PROBES).astype(int)
    lines, seen, known = geometry.through(z[probes]), geometry.places(z), guide.pilot.losses[picked[probes]]
    spacing = Spacing(geometry, lines, seen, dense_count)
    losses = _losses(geometry, lines, spacing.dense.nodes, "ladder")
    guide.inputs.evaluations += losses.size

    anchors = replace(grid, nodes=np.array([anchor.loss for anchor in guide.anchors])[::-1].copy())
    densities, each = geometry.densities(lines, spacing.places), np.arange(_PROBES)
    targets = np.array(
        [[np.mean(guide.pilot.weights * term) for term in _terms(guide.pilot.losses, x)] for x in anchors.nodes]
    )

    def shares(fine: Floats) -> Floats:
        """Each line's estimates of the anchors' probabilities and mean excesses, over the pilot's."""
        moments = sweep(spacing.places, fine, densities, anchors, each, _PROBES)[..., :2]
        moments[..., 1] -= (anchors.nodes - grid.centre) * moments[..., 0]
        return moments / np.maximum(targets, 1e-300)

    exact = shares(losses @ spacing.dense.weights)
    # A probe's line is drawn in proportion to its share of the tail. Dividing by that gives means over the proposal.
    size = np.maximum(exact.mean(axis=(1, 2), keepdims=True), 0.05)
    errors = []
    for rule in spacing.sparse_rules():
        found = shares(losses @ spacing.interpolation(spacing.dense.nodes, rule.nodes) @ rule.weights)
        errors.append((rule, float(((found - exact) ** 2 / size).mean(axis=0).max())))
    spread = float(((exact - exact.mean(axis=0)) ** 2 / size).mean(axis=0).max())

    # The scenarios themselves are random points on these lines, whose true losses the dense rule has not seen.
    gaps = np.einsum("ij,ji->i", losses, spacing.interpolation(spacing.dense.nodes, seen[probes])) - known
    scales = targets[:, 1] / np.maximum(targets[:, 0], 1e-300)
    gaps /= np.maximum(np.interp(known, anchors.nodes, scales) + np.maximum(known - anchors.nodes[-1], 0), 1e-300)
    gaps = np.clip(gaps, -1, 1)
    drift = max(abs(gaps.mean()) - 2 * gaps.std() / math.sqrt(_PROBES), 0.0)
    return Survey(geometry, spacing, float(drift + np.mean(gaps**2) + (3.2 / dense_count) ** 5 * 3), errors, spread)


def _terms(losses: Floats, level: float) -> tuple[Floats, Floats]:
    return (losses > level).astype(float), np.maximum(losses - level, 0)


def _losses(geometry: Geometry, lines: Lines, nodes: Floats, revaluation: str) -> Floats:
    """[lines, nodes]"""
    problem, distances = geometry.guide.problem, geometry.distances(nodes)
    out, block = np.empty((len(lines.log_weights), len(nodes))), max(problem.block // len(nodes) // 8, 2) * 8
    for start in range(0, len(out), block):
        variates = lines.take(slice(start, start + block)).variates(distances)
        out[start : start + block] = problem.loss_of_variates(variates, revaluation).reshape(len(nodes), -1).T
    return out


class LinePlan(TailPlan):
    def __init__(self, found: Survey, grid: LossGrid, evenness: float) -> None:
        """`evenness` is the factor by which Sobol points are expected to cut the variance between lines."""
        problem = found.geometry.guide.problem
        super().__init__(problem.request, grid)
        self._geometry, self._spacing, self._bias = found.geometry, found.spacing, found.bias
        self._sobol = Sobol(found.geometry.dimensions, scramble_stream(self.seed))

        dense = len(found.spacing.dense.nodes)
        overhead = SECONDS_PER_INPUT * 1.5 * found.geometry.dimensions + _SECONDS_PER_PLACE * len(found.spacing.places)
        in_losses = 0.0 if problem.request.simulation.samples else overhead / problem.seconds_per_loss

        def effort(rule: Rule, error: float, share: float) -> float:
            return (found.spread / evenness + error / share) * (in_losses + len(rule.nodes) + share * dense)

        options = [(rule, error, share) for rule, error in found.errors for share in _CHECK_SHARES]
        self._rule, _, self._check_share = min(options, key=lambda option: effort(*option))
        evaluations = len(self._rule.nodes) + self._check_share * dense
        first = max(1024, round(64 / self._check_share))
        self.pace = paced(overhead + evaluations * problem.seconds_per_loss, first, evaluations)
        self.choice = (
            f"{found.geometry.name}, with scrambled Sobol points; {len(self._rule.nodes)} evaluations a line, "
            f"corrected with {dense} on one line in {round(1 / self._check_share)}"
        )

    def sample(self, batch: Batch) -> Summary:
        uniforms = self._sobol.uniforms(batch.start, batch.size)
        return self._integrate(uniforms, batch_stream(self.seed, batch.index), self._geometry.guide.problem.revaluation)

    def trial(self, size: int) -> Summary:
        """A batch from the tuning stream and the ladder."""
        guide = self._geometry.guide
        summary = self._integrate(Sobol(self._geometry.dimensions, guide.rng).uniforms(0, size), guide.rng, "ladder")
        guide.inputs.evaluations += summary.samples
        return summary

    def curve(self, total: Summary) -> TailCurve:
        """The dense rule's own error is added to the variance."""
        curve = super().curve(total)
        curve.covariance[:] += self._bias**2 * curve.moments[:, [0, 0, 1]] * curve.moments[:, [0, 1, 1]]
        return curve

    def _integrate(self, uniforms: Floats, rng: np.random.Generator, revaluation: str) -> Summary:
        geometry, places, dense, size = self._geometry, self._spacing.places, self._spacing.dense, len(uniforms)
        lines, slots = geometry.draw(uniforms), np.arange(size) // (size // REPLICATES)
        densities = geometry.densities(lines, places)
        rough = _losses(geometry, lines, self._rule.nodes, revaluation) @ self._rule.weights
        moments = sweep(places, rough, densities, self.grid, slots, REPLICATES)

        checked = np.flatnonzero(rng.random(size) < self._check_share)
        fine = _losses(geometry, lines.take(checked), dense.nodes, revaluation) @ dense.weights
        for losses, sign in ((fine, 1), (rough[checked], -1)):
            part = sweep(places, losses, densities[checked], self.grid, slots[checked], REPLICATES)
            moments += sign / self._check_share * part
        return tally_curves(moments, size, size * len(self._rule.nodes) + len(checked) * len(dense.nodes))
