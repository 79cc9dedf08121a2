"""Tables of the rows that depend on a volatility as well as a price: polynomials on tiles in the two variates.

A tile is halved, along the axis on which it is the rougher, until 8 × 8 terms fit. Where there is no tile the row is
priced in full: that is where scenarios hardly ever go, and where no polynomial would fit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from engine.kernels.elementary import clamp
from engine.kernels.intrinsics import SQUARE_TERMS, square_polynomial
from engine.kernels.jit import Floats, Ints, kernel
from engine.market.factors.marginals import variate_of_score
from engine.market.loss.cells import (
    ORDINARY,
    Chebyshev,
    Index,
    allowed_errors,
    bucket_of,
    cell_from,
    first_cells,
    halfway,
    index_of,
    looseness,
    price_edges,
)
from engine.market.loss.rate_series import RateSeries
from engine.market.loss.revaluation import Revaluation
from engine.market.pricing.columns import repeated
from engine.market.pricing.market_data import NONE
from engine.sampling.evaluations import add_evaluations

_FIT, _POINTS = Chebyshev(SQUARE_TERMS), SQUARE_TERMS**2
_FROM_VALUES, _TO_POWERS = (np.kron(matrix, matrix) for matrix in (_FIT.from_values, _FIT.to_powers))
_DEGREES = np.indices((SQUARE_TERMS, SQUARE_TERMS)).reshape(2, -1)
_LAST_TERMS = (_DEGREES >= SQUARE_TERMS - 2).T.astype(float)  # [term, axis]: these stand for the error
_PESSIMISM = 10.0  # by which those 28 terms overstate the error, beyond what a price table's two do
_UNTILED = 1e-7  # the share of the rarest tail that may lie beyond the tiles along one axis
# The first tiles, most of which then fit: in the price's variate, and in the volatility's move. One is left out if the
# tiles reach less than the third number times as far.
_PRICE_EDGES, _VOL_EDGES, _SLIVER = np.array([-25.0, -8, -3, 0, 3, 8, 25]), np.array([-0.8, 0.8]), 1.5
_MOST_HALVINGS, _MOST_TILES, _MOST_POLYNOMIALS = 14, 2_000, 400_000  # the last bounds the memory, at 100 MB
_FINITE, _LARGEST_TERM = 1e300, 1e33  # within a double, and as powers within a single


class _Grid(NamedTuple):
    """Every edge of a table's tiles is carried right across it, so two searches find a tile."""

    x: Index
    y: Index
    origins: Ints  # [table]: the tile of the cells i and j is at origin + i · width + j
    widths: Ints
    tiles: np.ndarray  # −1 where there is none


@dataclass(frozen=True)
class Surfaces:
    rows: Ints
    factors: Ints  # [table, axis]
    limits: Floats  # [table, axis, 2]: the variates at which floors and caps start to hold
    grid: _Grid
    frames: Floats  # [tile, 5]: its middle in x and y, 1 / half-width in each, and the loss at the middle
    coefficients: np.ndarray  # [tile, term of the series, power of x, power of y], flat and in single precision
    series: RateSeries

    @property
    def seconds(self) -> float:
        return seconds_per_look_up(self.series) * len(self.rows)

    def add_losses(self, variates: Floats, levels: Floats, slots: Ints, out: Floats) -> None:
        """As `PriceTables.add_losses`. Of the `levels`, only the rates' are read."""
        slots, monomials = slots[self.rows], self.series.monomials(levels)
        tables = self.factors, self.limits, self.grid, self.frames, self.coefficients
        missed = np.empty(len(self.rows) * out.shape[1], np.int64)
        if misses := _look_up(*tables, slots, variates, monomials, out, missed):
            table, at = np.divmod(missed[:misses], out.shape[1])
            x, y = (variates[self.factors[table, axis], at, None] for axis in range(2))
            losses = (self.series.coefficients(self.rows[table], x, y)[..., 0] * monomials[at]).sum(axis=1)
            np.add.at(out, (slots[table], at), losses)


def seconds_per_look_up(series: RateSeries) -> float:
    return 4e-9 + 4e-9 * series.terms


def fit_surfaces(full: Revaluation, rows: Ints, series: RateSeries, accuracy: float, tail: float) -> Surfaces:
    """For rows that all have a volatility factor, or none. `accuracy` is as for prices, and `tail` is the rarest."""
    book, dof = full.book, full.model.distribution.dof
    factors = np.column_stack([book.assets[rows], book.vol_factors[rows]])
    limits = np.zeros((len(rows), 2, 2))
    limits[factors != NONE] = np.clip(full.model.variates_of_limits(factors[factors != NONE]), -_FINITE, _FINITE)
    table, boxes = _first_tiles(full, rows, limits, tail)
    allowed, count, room = None, np.zeros(len(rows), np.int64), _MOST_POLYNOMIALS * len(rows) // len(book.assets)
    done = [(table[:0], boxes[:0], np.empty((0, series.terms, _POINTS)))]
    for _ in range(_MOST_HALVINGS):
        count += np.bincount(table, minlength=len(count))
        kept = np.flatnonzero(count[table] <= _MOST_TILES)[: room // series.terms]
        if not len(kept):
            break
        table, boxes = table[kept], boxes[kept]
        x, y = (_FIT.points_within(*boxes[:, axis].T)[:, _DEGREES[axis]] for axis in range(2))
        values = series.coefficients(rows[table], x, y)
        add_evaluations(values.size / len(book.assets))
        if allowed is None:
            allowed = allowed_errors(full, rows, _ranges(len(rows), table, x, y, values[:, 0]), accuracy)
        fitted = ((values - values[..., :1]).reshape(-1, _POINTS) @ _FROM_VALUES).reshape(values.shape)
        fitted[..., 0] += values[..., 0]
        errors = np.abs(fitted).sum(axis=1) @ _LAST_TERMS
        tolerance = allowed[table] * looseness(boxes, dof, tail) + accuracy * np.abs(values[:, 0]).min(axis=1)
        fits = (errors.sum(axis=1) <= _PESSIMISM * tolerance) & (np.abs(fitted).max(axis=(1, 2)) < _LARGEST_TERM)
        done.append((table[fits], boxes[fits], fitted[fits]))
        room -= series.terms * int(fits.sum())
        table, boxes = table[~fits].repeat(2), _halved(boxes[~fits], errors[~fits].argmax(axis=1))
    table, boxes, fitted = (np.concatenate(column) for column in zip(*done, strict=True))
    order = np.argsort(table, kind="stable")
    table, boxes, powers = table[order], boxes[order], fitted[order].reshape(-1, _POINTS) @ _TO_POWERS
    frames = np.column_stack([boxes.mean(axis=2), 2 / (boxes[..., 1] - boxes[..., 0]), powers[:: series.terms, 0]])
    powers[:: series.terms, 0] = 0.0
    inside = limits * (1 - 1e-12)
    return Surfaces(
        rows,
        np.maximum(factors, 0),
        inside,
        _grid(len(rows), table, boxes),
        frames,
        powers.astype(np.float32).ravel(),
        series,
    )


def _first_tiles(full: Revaluation, rows: Ints, limits: Floats, tail: float) -> tuple[Ints, Floats]:
    """Their tables, and their boxes [tile, axis, 2]."""
    model, vol_factors = full.model, full.book.vol_factors[rows]
    reach = float(variate_of_score(model.distribution.dof)(-special.ndtri([_UNTILED * tail]))[0])
    moves = limits[..., 1] > limits[..., 0]
    low, high = np.where(moves[..., None], np.clip(limits, -reach, reach), [-1.0, 1.0]).transpose(2, 1, 0)
    x_table, *x_ends = first_cells(
        *price_edges(full, rows, _PRICE_EDGES[np.abs(_PRICE_EDGES) < reach / _SLIVER]), low[0], high[0]
    )
    table = np.flatnonzero(moves[:, 1]).repeat(len(_VOL_EDGES))
    places = model.variates_of_moves(vol_factors[table], np.resize(_VOL_EDGES, len(table)))
    y_table, *y_ends = first_cells(table, np.where(np.abs(places) < reach / _SLIVER, places, math.inf), low[1], high[1])
    i, step = repeated(np.bincount(y_table, minlength=len(rows))[x_table])
    j = y_table.searchsorted(x_table)[i] + step
    return x_table[i], np.stack([np.transpose(x_ends)[i], np.transpose(y_ends)[j]], axis=1)


def _ranges(tables: int, table: Ints, x: Floats, y: Floats, values: Floats) -> Floats:
    """How much each row's loss varies over ordinary moves."""
    central = (np.abs(x) <= ORDINARY) & (np.abs(y) <= np.maximum(np.abs(y).min(axis=1, keepdims=True), ORDINARY))
    central &= np.abs(y) <= 2 * ORDINARY
    highest, lowest = np.full((2, tables), -np.inf)
    np.maximum.at(highest, table, np.where(central, values, -np.inf).max(axis=1))
    np.maximum.at(lowest, table, np.where(central, -values, -np.inf).max(axis=1))
    return np.maximum(highest + lowest, 0.0)


def _halved(boxes: Floats, axes: Ints) -> Floats:
    each, halves = np.arange(len(boxes)), np.stack([boxes, boxes], axis=1)
    halves[each, 0, axes, 1] = halves[each, 1, axes, 0] = halfway(*boxes[each, axes].T)
    return halves.reshape(-1, 2, 2)


def _grid(tables: int, table: Ints, boxes: Floats) -> _Grid:
    indexes, spans, starts = [], [], []
    for axis in range(2):
        # A cell ends at each edge, and the last of a table is open. Complex numbers sort by table and then by edge.
        edges = np.append(table[:, None] + 1j * boxes[:, axis], np.arange(tables) + 1j * _FINITE)
        edges, cell = np.unique(edges, return_inverse=True)
        indexes.append(index_of(edges.real.astype(np.int64), edges.imag))
        spans.append(cell[: 2 * len(table)].reshape(-1, 2) + 1)
        starts.append(edges.real.searchsorted(np.arange(tables + 1)))
    heights, widths = np.diff(starts)
    origins = np.cumsum(heights * widths) - heights * widths - starts[0][:-1] * widths - starts[1][:-1]
    across, up = (span[:, 1] - span[:, 0] for span in spans)
    tile, step = repeated(across * up)
    i, j = spans[0][tile, 0] + step // up[tile], spans[1][tile, 0] + step % up[tile]
    tiles = np.full(heights @ widths, -1, np.int32)
    tiles[origins[table[tile]] + i * widths[table[tile]] + j] = tile
    return _Grid(indexes[0], indexes[1], origins, widths.copy(), tiles)


@kernel
def _look_up(
    factors: Ints,
    limits: Floats,
    grid: _Grid,
    frames: Floats,
    coefficients: np.ndarray,
    slots: Ints,
    variates: Floats,
    monomials: Floats,
    out: Floats,
    missed: Ints,
) -> int:
    """Lists table · m + scenario in `missed` where there is no tile, and returns how many those are."""
    (count, terms), misses = monomials.shape, 0
    held, buckets, tiles = np.empty((2, count)), np.empty((2, count), np.uint32), np.empty(count, np.int32)
    x_right, y_right, tile_of = grid.x.right, grid.y.right, grid.tiles
    for table in range(len(factors)):
        for axis in range(2):
            row, low, high = variates[factors[table, axis]], limits[table, axis, 0], limits[table, axis, 1]
            for k in range(count):
                held[axis, k] = clamp(row[k], low, high)
                buckets[axis, k] = bucket_of(held[axis, k])
        x_first, y_first, total = grid.x.buckets[table], grid.y.buckets[table], out[slots[table]]
        origin, width = np.uint64(grid.origins[table]), np.uint64(grid.widths[table])
        for k in range(count):
            i = cell_from(x_first[buckets[0, k]], x_right, held[0, k])
            tiles[k] = tile_of[origin + i * width + cell_from(y_first[buckets[1, k]], y_right, held[1, k])]
        for k in range(count):
            if tiles[k] < 0:
                missed[misses], misses = table * count + k, misses + 1
                continue
            tile = np.uint64(tiles[k])
            x = (held[0, k] - frames[tile, 0]) * frames[tile, 2]
            y = (held[1, k] - frames[tile, 1]) * frames[tile, 3]
            start = tiles[k] * terms * _POINTS
            loss = frames[tile, 4] + square_polynomial(coefficients, start, x, y)
            for term in range(1, terms):
                loss += monomials[k, term] * square_polynomial(coefficients, start + term * _POINTS, x, y)
            total[k] += loss
    return misses
