"""Where on a line the loss is evaluated, and how it is interpolated in between.

A sparse rule serves every line. A dense rule, on a random share of the lines, measures the sparse rule's error and takes
it out, so that this error becomes variance and not bias.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.geometry import Geometry, Lines

_ORDER = 6  # points in one interpolating polynomial
_SPARSE_COUNTS = (3, 4, 5, 7, 10, 14)
_LEFT_OUT = 1e-8  # the density at the ends of a line, as a share of its peak times the rarest probability


@dataclass(frozen=True)
class Rule:
    nodes: Floats  # places where the loss is evaluated
    weights: Floats  # [nodes, places]: the loss at the quadrature's places from that at the nodes


class Spacing:
    """Spreads nodes where tail scenarios lie on their lines (`seen`), and more thinly over the rest."""

    def __init__(self, geometry: Geometry, lines: Lines, seen: Floats, dense_count: int) -> None:
        self._geometry, self._middle = geometry, float(np.median(seen))
        self._reach = math.exp(self._middle) if geometry.logarithmic else 1.0
        unit = max(float(np.subtract(*np.quantile(seen, [0.9, 0.1]))) / 2, 0.02)
        trial = self._middle + unit * np.sinh(np.linspace(-7, 7, 281))
        trial = trial[np.abs(trial - self._middle) < 60]
        densities = geometry.densities(lines, trial)
        densities /= np.maximum(densities.max(axis=1, keepdims=True), 1e-300)
        # A loss may grow with the distance, so the far end must be further out than the density alone would put it.
        matters = densities.max(axis=0) * self._growth(trial) > _LEFT_OUT * geometry.guide.anchors[0].probability
        matters |= (trial > seen.min() - unit) & (trial < seen.max() + unit)
        span = slice(np.flatnonzero(matters)[0], np.flatnonzero(matters)[-1] + 1)
        trial, densities = trial[span], densities[:, span]
        self._trial = trial

        near = (1 + np.tanh((trial[:, None] - np.quantile(seen, np.linspace(0.01, 0.99, 25))) * 3 / unit)).mean(
            axis=1
        ) / 2
        low, high = np.quantile(seen, [0.005, 0.995])
        self._focus = 0.6 * near + 0.4 * np.clip((trial - low) / max(high - low, 1e-3), 0, 1)
        broad = np.append(0, np.cumsum(densities.mean(axis=0)[1:] ** 0.15 * np.diff(trial)))
        share = 0.45 * self._focus + 0.4 * broad / broad[-1] + 0.15 * np.linspace(0, 1, len(trial))
        nodes = np.interp(np.linspace(share[0], share[-1], dense_count), share, trial)
        self.places = np.interp(np.arange(4 * dense_count - 3) / 4, np.arange(dense_count), nodes)
        self.dense = Rule(nodes, self.interpolation(nodes, self.places))

    def sparse_rules(self) -> Iterator[Rule]:
        for count in _SPARSE_COUNTS:
            margin = 0.04 + 0.2 / count
            nodes = np.interp(np.linspace(margin, 1 - margin / 4, count), self._focus, self._trial)
            for by_distance in (False, True)[: 1 + self._geometry.logarithmic]:
                yield Rule(nodes, self._extended(nodes, by_distance))

    def interpolation(self, nodes: Floats, places: Floats) -> Floats:
        """Polynomials in the place, for the loss over its natural growth."""
        return _lagrange(nodes, places) * self._growth(places) / self._growth(nodes)[:, None]

    def _growth(self, places: Floats) -> Floats:
        heavy = self._geometry.guide.inputs.dof is not None
        return 1 + np.exp(places) / self._reach if heavy else np.ones(len(places))

    def _extended(self, nodes: Floats, by_distance: bool) -> Floats:
        """Weights that carry on in a straight line past the end nodes."""
        distances = self._geometry.distances

        def within(places: Floats) -> Floats:
            return _lagrange(distances(nodes), distances(places)) if by_distance else self.interpolation(nodes, places)

        inside = np.clip(self.places, nodes[0], nodes[-1])
        inner = inside + np.sign(inside - self.places) * 1e-4 * (nodes[-1] - nodes[0])
        steps = np.divide(
            distances(self.places) - distances(inside),
            distances(inside) - distances(inner),
            out=np.zeros(len(inside)),
            where=inner != inside,
        )
        return within(inside) * (1 + steps) - within(inner) * steps


def _lagrange(nodes: Floats, places: Floats) -> Floats:
    """[nodes, places]: interpolation by the polynomial through the nearest nodes."""
    order = min(_ORDER, len(nodes))
    used = np.clip(nodes.searchsorted(places) - order // 2, 0, len(nodes) - order)[:, None] + np.arange(order)
    at, same = nodes[used], np.eye(order, dtype=bool)
    ratios = np.where(same, 1.0, (places[:, None] - at)[:, None, :] / (at[:, :, None] - at[:, None, :] + same))
    weights = np.zeros((len(nodes), len(places)))
    weights[used, np.arange(len(places))[:, None]] = ratios.prod(axis=2)
    return weights
