"""Zero curves, each with its bases added in, and how the rate factors move them.

A sum of curves is linear between the tenors of all of them, its *knots*. So the rate for any life, and its move, are
weighted means of those at two neighbouring knots.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.market.pricing.columns import repeated
from engine.spec.factors import Curve
from engine.spec.market_data import Market, chain
from engine.spec.positions import LONGEST_EXPIRY

FLAT = 0  # the number of the curve that stands for `market.rate`
_LAST_KNOT = LONGEST_EXPIRY + 1  # so that every life lies between two knots


class Exposure(NamedTuple):
    """Each knot's move is Σ weight · level of factor, over its stretch of the entries: a sparse matrix, by rows."""

    starts: Ints
    factors: Ints
    weights: Floats


class Places(NamedTuple):
    """Lives on curves: each is `weight` of the way from `knot` to the next."""

    knot: Ints
    weight: Floats
    rate: Floats
    moves: np.ndarray  # whether a factor can change the discount


class Curves:
    def __init__(self, market: Market, factor_index: Mapping[str, int]) -> None:
        self.index = {curve.id: number for number, curve in enumerate(market.curves, FLAT + 1)}
        by_id, bases = {c.id: c for c in market.curves}, market.bases
        chains = [[by_id[name] for name in chain(curve.id, bases)] for curve in market.curves]
        self.currencies = [None, *(next((c.currency for c in links if c.currency), None) for links in chains)]

        knots, rates = [np.array([0, _LAST_KNOT])], [np.full(2, market.rate, float)]
        entries, first = [np.empty((3, 0))], len(knots[0])
        for links in chains:
            knots.append(tenors := np.unique(np.concatenate([knots[0], *(link.tenors for link in links)])))
            rates.append(np.sum([np.interp(tenors, link.tenors, link.zero_rates) for link in links], axis=0))
            entries += (part for link in links for part in _entries(link, tenors, first, factor_index))
            first += len(tenors)
        self.tenors, self._rates = np.concatenate(knots), np.concatenate(rates)
        self.curve_of_knot = np.arange(len(knots)).repeat([len(each) for each in knots])
        self._firsts = self.curve_of_knot.searchsorted(np.arange(len(knots) + 1))
        knot, factor, weight = np.hstack(entries)
        self._matrix = sparse.csr_array((weight, (knot.astype(int), factor.astype(int))), (first, len(factor_index)))
        self._matrix.eliminate_zeros()
        starts, factors = (array.astype(np.int64) for array in (self._matrix.indptr, self._matrix.indices))
        self.exposure, self._moves = Exposure(starts, factors, self._matrix.data), np.diff(starts) > 0

    def locate(self, curves: Ints, years: Floats) -> Places:
        count = len(years)
        places = Places(np.empty(count, np.int64), np.empty(count), np.empty(count), np.empty(count, bool))
        _locate(self._firsts, self.tenors, self._rates, self._moves, curves.copy(), years.copy(), places)
        return places

    def factors_up_to(self, curves: Ints, years: Floats) -> sparse.csr_array:
        """[entry, factor]: positive where the factor moves that curve at some life up to those years."""
        places, first = self.locate(curves, years), self._firsts[curves]
        counts = (places.knot + 1 + (places.weight > 0) - first) * places.moves
        entry, step = repeated(counts)
        knots = sparse.csr_array((np.ones(len(entry)), (entry, first[entry] + step)), (len(curves), len(self.tenors)))
        return knots @ self._matrix

    def can_meet(self, factors: Ints) -> np.ndarray:
        """[factor, factor]: whether both of two of these move the rate of some life on some curve."""
        columns = self._matrix[:, factors]
        between = (columns[1:] + columns[:-1])[np.flatnonzero(np.diff(self.curve_of_knot) == 0)]
        return (between.T @ between).toarray() > 0

    def move_ranges(self, places: Places, levels: Floats) -> Floats:
        """[place, 2]: bounds on each rate's move over these scenarios."""
        ends = self._matrix @ np.column_stack([levels.min(axis=1), levels.max(axis=1)])
        return ends[places.knot] + places.weight[:, None] * np.diff(ends, axis=0)[places.knot]


def _entries(curve: Curve, knots: Floats, first: int, factor_index: Mapping[str, int]) -> Iterator[Floats]:
    """[3, knot]: the knots' numbers, and the factor and weight of the curve's tenor on one side of each."""
    if curve.factors:
        factors = np.array([factor_index[name] for name in curve.factors])
        weight, before = np.modf(np.interp(knots, curve.tenors, np.arange(len(factors))))
        for tenor, share in ((before, 1 - weight), (before + (weight > 0), weight)):
            yield np.array([first + np.arange(len(knots)), factors[tenor.astype(int)], share])


@kernel
def _locate(
    firsts: Ints, tenors: Floats, rates: Floats, moves: np.ndarray, curves: Ints, years: Floats, out: Places
) -> None:
    for i in range(len(years)):
        knot, width = firsts[curves[i]], firsts[curves[i] + 1] - firsts[curves[i]] - 1
        while width > 1:
            half = width >> 1
            knot += half * (tenors[knot + half] <= years[i])
            width -= half
        weight = (years[i] - tenors[knot]) / (tenors[knot + 1] - tenors[knot])
        out.knot[i], out.weight[i], out.moves[i] = knot, weight, moves[knot] and years[i] > 0.0
        out.rate[i] = rates[knot] + weight * (rates[knot + 1] - rates[knot])


@inline
def add_knot_moves(exposure: Exposure, knot: int, times: float, levels: Floats, out: Floats, count: int) -> None:
    for entry in range(exposure.starts[knot], exposure.starts[knot + 1]):
        factor, weight = exposure.factors[entry], times * exposure.weights[entry]
        for k in range(count):
            out[k] += weight * levels[factor, k]


@inline
def set_rate_moves(
    exposure: Exposure, places: Places, i: int, times: float, levels: Floats, out: Floats, count: int
) -> None:
    """The move of the rate at place i in each scenario, multiplied by `times`."""
    out[:count] = 0.0
    add_knot_moves(exposure, places.knot[i], times * (1.0 - places.weight[i]), levels, out, count)
    add_knot_moves(exposure, places.knot[i] + 1, times * places.weight[i], levels, out, count)
