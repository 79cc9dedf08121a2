"""An estimate of the whole tail with its error, which can be read at a threshold or inverted at a level."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.measures.grid import ROUNDING, LossGrid, Support
from engine.sampling.plan import Summary
from engine.spec.common import Measures


@dataclass(frozen=True)
class Slice:
    """The tail beyond one loss."""

    centre: float
    moments: Floats  # E[(L − centre)^k; tail] for k = 0, 1, 2
    covariance: Floats  # of the first two moments' estimates: 00, 01, 11

    @property
    def probability(self) -> float:
        return max(float(self.moments[0]), 0.0)

    @property
    def probability_error(self) -> float:
        return math.sqrt(max(self.covariance[0], 0.0))

    def excess(self, x: float) -> float:
        """E[L − x; tail]."""
        return float(self.moments[1] - (x - self.centre) * self.moments[0])

    def excess_error(self, x: float) -> float:
        return math.sqrt(max(_square_about(self.covariance, x - self.centre), 0.0))

    def squared_excess(self, x: float) -> float:
        """E[(L − x)²; tail]."""
        return max(_square_about(self.moments, x - self.centre), 0.0)


def _square_about(powers: Floats, shift: float) -> float:
    return float(powers[2] - 2 * shift * powers[1] + shift * shift * powers[0])


@dataclass(frozen=True)
class Quantile:
    """The least loss that is exceeded with at most a given probability."""

    value: float
    blur: float  # how far interpolation between nodes may have moved it
    excess: float  # E[(L − value)⁺]
    below: Slice  # the tail just below it and just above it, which differ at an atom
    above: Slice
    place: int | None = None  # for an atom, its rank among the bins that hold anything

    def tail_error(self, tail: float) -> float:
        """The standard error of the probability on whichever side is harder to tell from `tail`."""
        sides = (self.below, self.above)
        return min(sides, key=lambda s: abs(s.probability - tail) / max(s.probability_error, 1e-300)).probability_error


@dataclass(frozen=True)
class TailCurve(ABC):
    grid: LossGrid
    moments: Floats  # [row, 3], as in Slice
    covariance: Floats  # [row, 3]
    dof: float
    _ROWS_BEFORE: ClassVar[int] = 0

    def row(self, j: int) -> Slice:
        return Slice(self.grid.centre, self.moments[j], self.covariance[j])

    def row_of(self, nodes: Ints) -> Ints:
        """The rows that hold the tails beyond these nodes of the grid."""
        return nodes + self._ROWS_BEFORE

    def at_node(self, node: int) -> Slice:
        return self.row(node + self._ROWS_BEFORE)

    @abstractmethod
    def quantile(self, tail: float) -> Quantile:
        """Invert the curve at a tail probability."""

    def dominance(self, loss: float, least: float) -> float:
        """The heaviest scenario's share of the probability beyond a loss, or of `least` if that is larger."""
        return 0.0


@dataclass(frozen=True)
class StepCurve(TailCurve):
    """From scenarios. Each bin's extremes are known, so atoms are found exactly."""

    lowest: Floats
    highest: Floats
    heaviest: Floats
    _ROWS_BEFORE: ClassVar[int] = 1

    def quantile(self, tail: float) -> Quantile:
        held = np.flatnonzero(np.isfinite(self.highest))
        if not len(held):
            return Quantile(self.grid.centre, self.grid.support.deviation, 0.0, self.row(0), self.row(0))
        survival = np.maximum.accumulate(self.moments[::-1, 0])[::-1]
        place = min(int(np.sum(survival[held + 1] > tail * (1 + 1e-9))), len(held) - 1)
        j = held[place]
        low, high, before, after = float(self.lowest[j]), float(self.highest[j]), survival[j], survival[j + 1]
        below, above = self.row(j), self.row(j + 1)
        if high - low <= 2 * self.grid.tolerance:
            return Quantile(high, 0.0, above.excess(high), below, above, place)
        share = float(np.clip((before - tail) / (before - after), 0, 1)) if before > after else 0.5
        mean = (below.excess(low) - above.excess(low)) / (before - after) / (high - low) if before > after else 0.5
        part, beyond = _within_bin(share, mean)
        value = low + part * (high - low)
        # A straight line across an exponential tail errs by an eighth of the bin times its fall in the log.
        blur = (high - low) * (min(math.log(before / after) / 8 if after > 0 else 1.0, 0.5) + abs(part - share) / 2)
        excess = above.excess(value) + (before - after) * (high - low) * beyond
        if step := self.grid.support.step:
            atom = min(low + math.floor(part * ((high - low) / step + 1)) * step, high)
            value, excess = atom, excess + tail * (value - atom)
            blur = min(math.ceil(blur / step) * step, high - low)
        return Quantile(value, blur, float(excess), below, above if after > 0 else below)

    def dominance(self, loss: float, least: float) -> float:
        j = int(self.grid.nodes.searchsorted(loss, side="right"))
        return float(self.heaviest[j:].max() / max(self.moments[j, 0], least)) if self.moments[j, 0] > 0 else 0.0


def _within_bin(share: float, mean: float) -> tuple[float, float]:
    """The quantile at `share` of a power law on (0, 1) with this mean, and the mean excess over it.

    A bin's mass is nearly uniform, unless the bin spans a gap such as the one below a large obligor's loss.
    """
    mean = min(max(mean, 1e-3), 1 - 1e-3)
    if mean >= 0.5:
        part = share ** ((1 - mean) / mean)
        return part, mean - part + part * share * (1 - mean)
    rest = (1 - share) ** (mean / (1 - mean))
    return 1 - rest, rest * (1 - share) * mean


@dataclass(frozen=True)
class SmoothCurve(TailCurve):
    """From curves. The loss is interpolated as a cubic in the log of the tail probability."""

    def quantile(self, tail: float) -> Quantile:
        rows = self.grid.regular
        survival = self.moments[rows, 0]
        falling = survival > np.append(np.maximum.accumulate(survival[::-1])[::-1][1:], 0.0) * (1 + 1e-9)
        falling &= survival > 0  # a correction for the sparse rule can take an estimate below zero
        rows, depth = rows[falling], -np.log(survival[falling])
        if len(rows) < 2:
            return Quantile(self.grid.centre, self.grid.support.deviation, 0.0, self.row(0), self.row(0))
        wanted, nodes = -math.log(max(tail, 1e-300)), self.grid.nodes[rows]
        j = int(np.clip(depth.searchsorted(wanted) - 1, 0, len(rows) - 2))
        share = (wanted - depth[j]) / (depth[j + 1] - depth[j])
        value = float(nodes[j] + share * (nodes[j + 1] - nodes[j]))
        blur = float(nodes[j + 1] - nodes[j]) * max(abs(share - 0.5), 0.5)
        if 0 <= share <= 1 and len(rows) >= 5:
            first = int(np.clip(j - 1, 0, len(rows) - 4))
            other = first + 1 if first + 5 <= len(rows) and (share > 0.5 or first == 0) else first - 1
            cubic, check = (_polynomial(depth[k : k + 4], nodes[k : k + 4], wanted) for k in (first, other))
            value, blur = float(np.clip(cubic, nodes[j], nodes[j + 1])), min(abs(cubic - check), blur)
        inside = min(max(share, 0.0), 1.0)
        moments, covariance = (
            (1 - inside) * table[rows[j]] + inside * table[rows[j + 1]] for table in (self.moments, self.covariance)
        )
        here = Slice(self.grid.centre, moments, covariance)
        near = j + (share > 0.5)
        mean_tail = (survival[falling][near] - tail) / (wanted - depth[near]) if wanted != depth[near] else tail
        excess = self.row(rows[near]).excess(nodes[near]) - mean_tail * (value - nodes[near])
        return Quantile(value, blur, excess, here, here)


def _polynomial(xs: Floats, ys: Floats, x: float) -> float:
    """Neville's interpolation."""
    at, table = xs.tolist(), ys.tolist()
    for k in range(1, len(at)):
        table = [
            ((x - at[i + k]) * table[i] - (x - at[i]) * table[i + 1]) / (at[i] - at[i + k]) for i in range(len(at) - k)
        ]
    return table[0]


def curve_from(grid: LossGrid, total: Summary) -> TailCurve:
    """The curve of merged sums, of whichever kind they are."""
    draws = total.sums["draws"][0]
    if "replicates" in total.sums:
        count = len(total.sums["replicates"])
        each = total.sums["replicates"] * (count / draws)
        moments = each.mean(axis=0)
        mass, first = each[..., 0] - moments[:, 0], each[..., 1] - moments[:, 1]
        products = [np.einsum("ij,ij->j", *pair) for pair in ((mass, mass), (mass, first), (first, first))]
        covariance = np.column_stack(products) / (count * (count - 1))
        dof = count - 1.0
    else:
        moments, covariance, dof = total.sums["moments"] / draws, total.sums["covariance"] / draws**2, math.inf
    if "highest" not in total.peaks:
        return SmoothCurve(grid, moments, covariance, dof)
    lowest, highest, heaviest = -total.peaks["-lowest"], total.peaks["highest"], total.peaks["heaviest"] / draws
    covariance[1:-1] += _granularity(grid, total.sums["mass"] / draws, total.sums["hits"], lowest, highest)
    return StepCurve(grid, moments, covariance, dof, lowest, highest, heaviest)


def _granularity(grid: LossGrid, mass: Floats, hits: Floats, lowest: Floats, highest: Floats) -> Floats:
    """The covariance of two scenarios that might have fallen on the other side of each node.

    Strata and Sobol points can agree perfectly by chance, and their variance would then claim no error at all.
    """
    held = np.flatnonzero(hits)
    if not len(held):
        return np.zeros((len(grid.nodes), 3))
    beyond = held[np.minimum(held.searchsorted(np.arange(len(grid.nodes)) + 1), len(held) - 1)]
    offset = np.clip(grid.nodes, lowest.min(), highest.max()) - grid.centre
    return 2 * ((mass[beyond] / hits[beyond]) ** 2)[:, None] * offset[:, None] ** np.arange(3)


def known_curve(measures: Measures, losses: Floats, probabilities: Floats, size: float = 0.0) -> StepCurve:
    """The curve of a distribution that is known exactly, as distinct atoms in increasing order."""
    thresholds = np.array(measures.thresholds or [])
    mean = float(probabilities @ losses)
    support = Support(math.sqrt(probabilities @ (losses - mean) ** 2), float(losses[0]), float(losses[-1]))
    nodes = np.union1d(losses, thresholds)
    tolerance = ROUNDING * max(size, float(np.abs(losses).max()))
    grid = LossGrid(nodes, mean, tolerance, support, nodes.searchsorted(thresholds), nodes.searchsorted(losses))
    bins = (nodes + tolerance).searchsorted(losses)
    moments, highest = np.zeros((len(nodes) + 2, 3)), np.full(len(nodes) + 1, -np.inf)
    np.add.at(moments, bins, probabilities[:, None] * (losses - mean)[:, None] ** np.arange(3))
    highest[bins] = losses
    moments = np.cumsum(moments[::-1], axis=0)[::-1]
    return StepCurve(grid, moments, np.zeros_like(moments), math.inf, highest, highest, np.zeros_like(highest))
