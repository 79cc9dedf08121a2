"""What densely evaluated lines through some tail scenarios show of one family of lines."""

import math
from dataclasses import replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry, Lines
from engine.market.auto.rules import Rule, Spacing, sparse_rules
from engine.market.auto.sweep import sweep
from engine.measures.grid import LossGrid


class Survey:
    """`bias` bounds the dense rule's relative error in a tail probability. `errors` lists each sparse rule with its
    mean square relative error on one line."""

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

        densities, fine = geometry.densities(lines, spacing.places), spacing.dense.spread(losses)
        exact = self.shares(fine, densities)
        # Probes come from the tail and from the proposal. Dividing by `often` gives means over the proposal alone.
        often = (len(probes) * exact.mean(axis=(1, 2), keepdims=True) + len(drawn)) / len(losses)
        self.errors: list[tuple[Rule, float]] = []
        for rule, forecast in sparse_rules(spacing.dense, losses, self._influence(losses, densities[:, ::4])):
            gaps = self.shares(spacing.dense.spread(forecast), densities) - exact
            self.errors.append((rule, float(((np.square(gaps) / often).mean(axis=0) * guide.stakes).max())))

        coarse = self.shares(fine[:, ::2], densities[:, ::2], spacing.places[::2])
        quadrature = float(np.abs(((coarse - exact) / often).mean(axis=0)).max()) / 8  # Simpson's error falls 16-fold
        self.bias = quadrature + self._unseen_error(
            losses[: len(probes)], seen[probes], guide.pilot.losses[picked[probes]]
        )

    def losses(self, lines: Lines, nodes: Floats, revaluation: str | None = None) -> Floats:
        """[lines, nodes]"""
        problem, distances = self.geometry.guide.problem, self.geometry.distances(nodes)
        out, block = np.empty((len(lines.log_weights), len(nodes))), max(problem.block // len(nodes) // 8, 2) * 8
        for start in range(0, len(out), block):
            variates = lines.take(slice(start, start + block)).variates(distances)
            out[start : start + block] = problem.loss_of_variates(variates, revaluation).reshape(len(nodes), -1).T
        return out

    def shares(self, losses: Floats, densities: Floats, places: Floats | None = None) -> Floats:
        """[lines, anchors, 2]: each line's estimates of the probabilities and mean excesses, over the pilot's."""
        places = self.spacing.places if places is None else places
        moments = sweep(places, losses, densities, self._anchors, np.arange(len(losses)), len(losses))[..., :2]
        moments[..., 1] -= (self._anchors.nodes - self._anchors.centre) * moments[..., 0]
        return moments / self._targets

    def _influence(self, losses: Floats, densities: Floats) -> Floats:
        """How much of the anchors' tails lies at or beside each dense node."""
        highest = np.pad(losses, ((0, 0), (1, 1)), mode="edge")
        highest = np.maximum(np.maximum(highest[:, :-2], highest[:, 2:]), losses)
        mass = densities * np.gradient(self.spacing.dense.nodes) * (highest > self._anchors.nodes[:, None, None])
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
