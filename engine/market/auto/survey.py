"""What densely evaluated lines through some tail scenarios show of one family of lines."""

import math
from dataclasses import replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry, Lines
from engine.market.auto.rules import Rule, Spacing, sparse_rules
from engine.market.auto.sweep import sweep
from engine.measures.grid import LossGrid

_ROUGH_CELLS = 32  # of a sparse rule's quadrature
_SLIGHT = 5e-5
_GAIN = 4.0  # the least factor by which twice the nodes cut the error: that of a loss with kinks
_CAUTION = 2.0  # a few probes seldom hold the lines on which a sparse rule is worst


class Survey:
    """`bias` bounds the dense rule's relative errors in a tail probability and in a mean excess.

    `errors` lists each sparse rule with its mean square relative error on one line.
    """

    def __init__(self, geometry: Geometry, grid: LossGrid, dense_count: int, probe_count: int) -> None:
        self.geometry, guide = geometry, geometry.guide
        picked = guide.pick(guide.pilot, 512)
        points, seen = geometry.locate(guide.pilot.inputs[picked])
        probes = np.unique(picked, return_index=True)[1]
        probes = probes[np.linspace(0, len(probes) - 1, min(probe_count, len(probes))).astype(int)]
        drawn = geometry.mixture.draw(guide.rng.random((probe_count // 2, geometry.dimensions)))
        lines = geometry.lines(np.concatenate([points[probes], drawn]))
        self.spacing = spacing = Spacing(geometry, lines, seen, dense_count)
        losses = self.losses(lines, spacing.dense.nodes, "ladder")
        guide.inputs.evaluations += losses.size

        self._anchors = replace(grid, nodes=np.sort([anchor.loss for anchor in guide.anchors]))
        self._targets = np.maximum(guide.pilot.terms(self._anchors.nodes).mean(axis=0), 1e-300)

        exact = self.shares(lines, spacing.dense, losses)
        # Probes come from the tail and from the proposal. Dividing by `often` gives means over the proposal alone.
        often = (len(probes) * exact.mean(axis=(1, 2), keepdims=True) + len(drawn)) / len(losses)
        gaps = (self.shares(lines, spacing.half, losses[:, ::2]) - exact) / often
        self.bias = (np.abs(gaps.mean(axis=0)) + gaps.std(axis=0) / math.sqrt(len(gaps))).max(axis=0) / _GAIN
        self.bias += self._unseen_error(losses[: len(probes)], seen[probes], guide.pilot.losses[picked[probes]])

        def error(places: Floats, forecast: Floats, densities: Floats) -> float:
            squares = np.square(self._shares(places, forecast, densities) - exact) / often
            return _CAUTION * float((squares.mean(axis=0) * guide.stakes).max())

        # Sparse rules get the coarsest quadrature that adds no error worth counting.
        fine, stride = spacing.dense.spread(losses), len(spacing.dense.places) // (2 * _ROUGH_CELLS)
        densities = geometry.densities(lines, spacing.dense.places)
        while stride > 2 and error(spacing.dense.places[::stride], fine[:, ::stride], densities[:, ::stride]) > _SLIGHT:
            stride //= 2
        places, fine, densities = spacing.dense.places[::stride].copy(), fine[:, ::stride], densities[:, ::stride]
        rules = sparse_rules(places, fine, self._influence(places, fine, densities))
        self.errors = [(rule, error(places, forecast, densities)) for rule, forecast in rules]

    @property
    def worst_bias(self) -> float:
        return float((self.bias * np.sqrt(self.geometry.guide.stakes)).max())

    def losses(self, lines: Lines, nodes: Floats, revaluation: str | None = None) -> Floats:
        """[lines, nodes]"""
        problem, distances = self.geometry.guide.problem, self.geometry.distances(nodes)
        out, block = np.empty((len(lines.log_weights), len(nodes))), max(problem.block // len(nodes) // 8, 2) * 8
        for start in range(0, len(out), block):
            variates = lines.take(slice(start, start + block)).variates(distances)
            out[start : start + block] = problem.loss_of_variates(variates, revaluation).reshape(len(nodes), -1).T
        return out

    def shares(self, lines: Lines, rule: Rule, losses: Floats) -> Floats:
        """[lines, anchors, 2]: each line's estimates of the probabilities and mean excesses, over the pilot's."""
        return self._shares(rule.places, rule.spread(losses), self.geometry.densities(lines, rule.places))

    def _shares(self, places: Floats, losses: Floats, densities: Floats) -> Floats:
        moments = sweep(places, losses, densities, self._anchors, np.arange(len(losses)), len(losses))[..., :2]
        moments[..., 1] -= (self._anchors.nodes - self._anchors.centre) * moments[..., 0]
        return moments / self._targets

    def _influence(self, places: Floats, losses: Floats, densities: Floats) -> Floats:
        """How much of the anchors' tails lies at or beside each place."""
        highest = np.pad(losses, ((0, 0), (1, 1)), mode="edge")
        highest = np.maximum(np.maximum(highest[:, :-2], highest[:, 2:]), losses)
        mass = densities * np.gradient(places) * (highest > self._anchors.nodes[:, None, None])
        mass /= np.maximum(mass.sum(axis=2, keepdims=True), 1e-300)
        return mass.mean(axis=(0, 1)) + 1e-12

    def _unseen_error(self, losses: Floats, places: Floats, known: Floats) -> float:
        """The scenarios themselves are random points on the lines, whose true losses the dense rule has not seen.

        Gaps are in units of the mean excess. Their mean moves a probability at first order, their square at second.
        """
        nodes, anchors = self.spacing.dense.nodes, self._anchors.nodes
        gaps = np.einsum("ij,ji->i", losses, self.spacing.interpolation(nodes, places)) - known
        scales = np.interp(known, anchors, self._targets[:, 1] / self._targets[:, 0])
        gaps = np.clip(gaps / np.maximum(scales + np.maximum(known - anchors[-1], 0), 1e-300), -1, 1)
        drift = max(abs(gaps.mean()) - 2 * gaps.std() / math.sqrt(len(gaps)), 0.0)
        return float(drift + np.mean(gaps**2))
