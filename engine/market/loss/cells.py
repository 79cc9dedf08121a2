"""What the ladder's tables share: cells along a variate, how they are first laid out and halved, and finding one.

Each cell belongs to a *table*, which is that of one row of the book.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from engine.kernels.elementary import clamp
from engine.kernels.jit import Floats, Ints, anywhere, inline
from engine.market.factors.elliptical import variate_tail
from engine.market.loss.revaluation import Revaluation

ORDINARY = 2.5  # variates within this set the scale of a row's loss,
_LEAST_RANGE = 0.1  # though no less than this share of the rows' mean: a small row's error hardly counts
_ROUNDING = 1e-13  # of a row's gross amounts
_LOOSEST = 100.0  # even the remotest cells steer the search for a tail
_MOST_CORNERS = 3_000  # of one row
_BUCKETS = 256  # of the index to a table's cells
PLACE_SCALE = 4.0  # half of the places are for variates within ± this

Variates = TypeVar("Variates", float, Floats)


class Chebyshev:
    """Interpolation on [−1, 1] with this many terms."""

    def __init__(self, terms: int) -> None:
        self.points = chebyshev.chebpts1(terms)
        self.from_values = np.linalg.inv(chebyshev.chebvander(self.points, terms - 1)).T
        self.to_powers = np.array(
            [np.pad(chebyshev.cheb2poly(np.eye(terms)[k]), (0, terms - 1 - k)) for k in range(terms)]
        )

    def points_within(self, left: Floats, right: Floats) -> Floats:
        """[cell, point]"""
        return ((left + right) / 2)[:, None] + ((right - left) / 2)[:, None] * self.points


class Index(NamedTuple):
    right: Floats  # each cell's upper end, infinite for a table's last; a table's cells are together and in order
    buckets: np.ndarray  # [table, bucket]: the first cell that a variate in this bucket may be in


def first_cells(tables: Ints, places: Floats, low: Floats, high: Floats) -> tuple[Ints, Floats, Floats]:
    """Each table's stretch from `low` to `high`, cut at the places that lie in it: the cells' tables and their ends."""
    inside, everyone = (places > low[tables]) & (places < high[tables]), np.arange(len(low))
    tables, places = _distinct(
        np.concatenate([everyone, everyone, tables[inside]]), np.concatenate([low, high, places[inside]])
    )
    same = tables[1:] == tables[:-1]
    return tables[1:][same], places[:-1][same], places[1:][same]


def price_edges(full: Revaluation, rows: Ints, usual: Floats) -> tuple[Ints, Floats]:
    """For the tables of these rows, the variates of their kinks and jumps, with the `usual` edges for all."""
    book, model, table_of = full.book, full.model, np.full(len(full.book.assets), -1)
    table_of[rows] = np.where(model.moving[book.assets[rows]], np.arange(len(rows)), -1)
    at, prices = book.corners(np.append(model.scales, 0.0)[book.assets])
    at, prices = at[table_of[at] >= 0], prices[table_of[at] >= 0]
    tables, places = _distinct(table_of[at], model.variates_of_prices(book.assets[at], prices))
    stride = np.bincount(tables, minlength=len(rows)) // _MOST_CORNERS + 1
    kept = np.arange(len(tables)) % stride[tables] == 0
    everyone = np.arange(len(rows)).repeat(len(usual))
    return np.append(tables[kept], everyone), np.append(places[kept], np.tile(usual, len(rows)))


def _distinct(tables: Ints, places: Floats) -> tuple[Ints, Floats]:
    order = np.lexsort((places, tables))
    tables, places = tables[order], places[order]
    new = (np.diff(tables, prepend=-1) > 0) | (np.diff(places, prepend=0) > 1e-10 * (1 + np.abs(places)))
    return tables[new], places[new]


def halfway(left: Floats, right: Floats) -> Floats:
    """Where a cell is cut in two: near the middle, or for a long one far out near the geometric mean."""
    return np.sinh((np.arcsinh(left) + np.arcsinh(right)) / 2)


def allowed_errors(full: Revaluation, rows: Ints, ranges: Floats, accuracy: float) -> Floats:
    """For rows whose losses vary by `ranges` over ordinary moves. Both are in each row's own currency."""
    rates = full.book.rates_today[rows]
    ranges = np.maximum(ranges, _LEAST_RANGE * (ranges * rates).mean() / rates)
    return accuracy * ranges + _ROUNDING * full.book.local_sizes[rows]


def looseness(boxes: Floats, dof: float | None, tail: float) -> Floats:
    """How many times the allowed error each of these boxes [box, axis, 2] may have.

    One that can hold only a share s of the tail may have 1 / √s, and add no more to the mean square error there.
    """
    nearest = np.maximum(np.maximum(boxes[..., 0], -boxes[..., 1]), 0).max(axis=1)
    distinct, each = np.unique(nearest, return_inverse=True)
    chances = variate_tail(dof, distinct)
    return np.clip(np.sqrt(tail / np.maximum(chances, 1e-300)), 1, _LOOSEST)[each]


@anywhere
def place_of(variate: Variates, places: int) -> Variates:
    """The whole line mapped onto (0, `places`), evenly in t / (|t| + the scale)."""
    return (variate / (abs(variate) + PLACE_SCALE) + 1.0) * (places / 2)


def index_of(tables: Ints, right: Floats) -> Index:
    """For cells in order, which must start with table 0 and leave none out."""
    last = np.diff(tables, append=-1) != 0
    # A cell starts a bucket's search if it ends at or past the bucket's lower edge; the margin absorbs rounding.
    place = np.where(last, _BUCKETS + 0.5, place_of(right, _BUCKETS) + 1e-6)
    ends = np.floor(tables * (_BUCKETS + 1) + place).astype(np.int64) + 1
    buckets = np.arange(len(tables), dtype=np.uint32).repeat(np.diff(ends, prepend=0)).reshape(-1, _BUCKETS + 1)
    return Index(np.where(last, math.inf, right), buckets)


@inline
def bucket_of(variate: float) -> np.int32:
    return np.int32(clamp(place_of(variate, _BUCKETS), 0.0, _BUCKETS))


@inline
def cell_from(first: np.uint32, right: Floats, variate: float) -> np.uint64:
    """The cell of a variate that is not infinite, from the first of its bucket."""
    cell = np.uint64(first)
    cell += np.uint64(variate >= right[cell])
    while variate >= right[cell]:
        cell += np.uint64(1)
    return cell
