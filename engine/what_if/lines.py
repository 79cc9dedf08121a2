"""A control variate for a trade's mean loss over a stretch of the book's losses, from lines through the tail.

A hedged book loses on moves either way, so a trade's gains and losses over its tail nearly cancel. What is left is lost
in the noise of how many scenarios fell on each side. Along a line, each side's probability is known exactly. So each
half of each line gets one scenario in the stretch, with that probability as its weight.

The stretch is that of an interpolated loss, which is worked out for the kept scenarios too. Both estimates then have
the same mean, however poor the interpolation.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from engine.kernels.jit import Floats, Ints
from engine.market.methods.auto.parallel_lines import Parallel
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES, Sobol, to_normals
from engine.what_if.kept import Sample

_NODES, _CELLS = 7, 128  # on a half-line: where the loss is evaluated, and where it is then taken to be linear
_PAST_THE_TAIL = 3.0  # the nodes reach this far beyond the rarest tail's normal score
_TRAINING_STEPS, _TRAINING_LINES = 3, 1_024
_LINES_PER_SCENARIO = 2  # with fewer, a change that nearly cancels is known to no better than ±4%
_FEWER_BEYOND = 2  # past the stretch near the VaR the terms are smooth, and one line in this many is enough
_SIDES = np.array([[1.0], [-1.0]])
PRICES_PER_SCENARIO = len(_SIDES) * _LINES_PER_SCENARIO * (1 + 1 / _FEWER_BEYOND)  # of a trade
_LINES_AT_ONCE = 1_024  # their cells stay in the cache


class LineControl:
    """`variates` [factor, m], `points` and `weights` are the kept scenarios'. Of the points, two columns are enough."""

    def __init__(
        self, proposal: TunedProposal, var: float, variates: np.ndarray, points: Floats, weights: Floats
    ) -> None:
        distribution, self._loss, self._weights = proposal.distribution, proposal.problem.ladder, weights
        self._direction = distribution.variates(np.eye(1, distribution.axes))
        reach, nodes = proposal.targets[-1].reliability_index + _PAST_THE_TAIL, chebyshev.chebpts1(_NODES)
        edges = np.linspace(-1, 1, _CELLS + 1)
        self._nodes, self._beyond = (nodes + 1) * reach / 2, np.append(special.ndtr(-(edges + 1) * reach / 2), 0.0)
        self._to_edges = np.linalg.solve(*(chebyshev.chebvander(x, _NODES - 1).T for x in (nodes, np.append(edges, 1))))

        scales, along = distribution.scales(points), points[:, distribution.first_axis]
        at_nodes = self._at_nodes(variates, np.copysign(scales, along), -np.abs(along))
        place = np.interp(-special.ndtr(-np.abs(along)), -self._beyond, np.arange(len(self._beyond)))
        cell = np.minimum(place.astype(np.int64), _CELLS)
        left, right = (np.einsum("ij,ji->i", at_nodes, self._to_edges[:, cell + k]) for k in range(2))
        self._interpolated = left + (place - cell) * (right - left)

        family, rng = Parallel(proposal), np.random.default_rng(proposal.problem.simulation.seed)
        for _ in range(_TRAINING_STEPS):
            drawn = self._draw(family, Sobol(family.mixture.dimensions + 1, rng), _TRAINING_LINES)
            values = self._stretch(np.arange(len(drawn)), var, np.inf)[2].sum(axis=0)
            family.adopt(family.tail_mixture.improved(drawn, values / max(values.mean(), 1e-300)))
        self._draw(family, Sobol(family.mixture.dimensions + 1, rng), _LINES_PER_SCENARIO * len(weights))
        self._stretches: dict[tuple[float, float], tuple[Ints, Ints, Floats, Sample, Sample]] = {}

    def samples(
        self, trade: Callable[[Floats], Floats], factors: Ints, added: Floats, low: float, high: float
    ) -> tuple[Sample, Sample]:
        """A `Control`, given the trade's loss as a function of its factors' variates, and in the kept scenarios."""
        if (low, high) not in self._stretches:
            kept, each = np.flatnonzero(self._interpolated > low), len(self._weights) // REPLICATES
            own = Sample(self._interpolated[kept], added[:0], self._weights[kept] / each, kept // each)
            places = np.arange(len(self._scales)).reshape(REPLICATES, -1)
            near, far = places.ravel(), places[:, : places.shape[1] // _FEWER_BEYOND].ravel()
            stretches = self._stretch(near, low, high), self._stretch(far, high, np.inf)
            (distances, losses, weights), lines = np.concatenate(stretches, axis=2), np.append(near, far)
            other = Sample(losses.ravel(), added[:0], weights.ravel(), np.tile(lines // places.shape[1], len(_SIDES)))
            self._stretches[low, high] = kept, lines, distances, own, other
        kept, lines, distances, own, other = self._stretches[low, high]
        variates = self._origins[factors].take(lines, axis=1)[:, None] + self._direction[factors, None] * distances
        on_lines = trade(variates.reshape(len(factors), distances.size))
        return own._replace(trade=added[kept]), other._replace(trade=on_lines)

    def _draw(self, family: Parallel, sobol: Sobol, count: int) -> Floats:
        """Take new lines. Returns the points that name them."""
        uniforms = sobol.uniforms(0, count)
        self._quantiles = uniforms[:, 1].copy()  # of a scenario within its stretch
        points = family.mixture.draw(np.delete(uniforms, 1, axis=1))
        self._origins, self._scales = family.origins(points).astype(np.float32), family.distribution.scales(points)
        self._line_weights = np.exp(family.mixture.log_weights(points)[0])
        self._at_sides = np.array(
            [self._at_nodes(self._origins, side * self._scales, np.zeros(count)) for side in _SIDES]
        )
        return points

    def _at_nodes(self, variates: np.ndarray, scales: Floats, offsets: Floats) -> Floats:
        """[m, node]: the loss at `scales` · (node + `offsets`) along the direction from each of the variates."""
        out = np.empty((len(scales), _NODES))
        for first in range(0, len(out), self._loss.chunk):
            checkpoint()
            these = slice(first, first + self._loss.chunk)
            start = variates[:, these].astype(float)
            for k, node in enumerate(self._nodes):
                out[these, k] = self._loss(start + self._direction * (scales[these] * (node + offsets[these])))
        return out

    def _stretch(self, lines: Ints, low: float, high: float) -> Floats:
        """[3, side, line]: a scenario's distance along each half-line, its interpolated loss, and its weight."""
        out = np.empty((3, len(_SIDES), len(lines)))
        for first in range(0, len(lines), _LINES_AT_ONCE):
            these = lines[first : first + _LINES_AT_ONCE]
            losses = self._at_sides[:, these] @ self._to_edges
            out[..., first : first + _LINES_AT_ONCE] = _pick(losses, self._beyond, low, high, self._quantiles[these])
        out[0] = -_SIDES * self._scales[lines] * to_normals(np.clip(out[0], 1e-300, 1 / 2))
        out[2] *= self._line_weights[lines] * (REPLICATES / len(lines))
        return out


def _pick(losses: Floats, beyond: Floats, low: float, high: float, quantiles: Floats) -> tuple[Floats, Floats, Floats]:
    """A quantile of the places where `low` < loss ≤ `high`, for losses [..., edge] that are linear in `beyond`.

    Returns the probability beyond it, the loss there, and the probability of all those places.
    """
    rises, cells = np.diff(losses), -np.diff(beyond)
    rises[np.abs(rises) < 1e-100] = 1e-100
    ends = [np.clip((level - losses[..., :-1]) / rises, 0, 1) for level in (low, high)]
    masses = np.abs(ends[1] - ends[0]) * cells
    totals = np.cumsum(masses, axis=-1)
    wanted = quantiles[:, None] * totals[..., -1:]
    cell = (totals < wanted).sum(axis=-1, keepdims=True)
    start, before, loss, rise = (
        np.take_along_axis(x, cell, -1) for x in (np.minimum(*ends), totals - masses, losses, rises)
    )
    share = start + (wanted - before) / cells[cell]
    return (beyond[cell] - share * cells[cell])[..., 0], (loss + share * rise)[..., 0], totals[..., -1]
