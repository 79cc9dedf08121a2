"""A book's loss by full revaluation: the factors' levels make a market state, and every position is priced in it."""

from weakref import WeakKeyDictionary

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.factors.model import FactorModel
from engine.market.loss.interface import Blocks, Loss
from engine.market.pricing.book import Book
from engine.market.pricing.market_data import NONE, MarketData
from engine.market.pricing.state import UNMOVED, MarketState, RowState
from engine.sampling.plan import checkpoint
from engine.spec import MarketRequest
from engine.spec.common import numbered

SECONDS_PER_PRICE = 4e-9  # of a European option, roughly
_SECONDS_PER_FACTOR = 1e-8
_VALUES_AT_ONCE, _STEP_SECONDS = 1 << 20, 0.2  # bound the memory, and the wait for a cancellation
_VECTOR = 8  # whole vectors are quicker than a scalar remainder


def seconds_per_revaluation(book: Book) -> float:
    return SECONDS_PER_PRICE * float(book.costs.sum()) + _SECONDS_PER_FACTOR * len(book.data.levels)


def grouped_book(request: MarketRequest, data: MarketData) -> tuple[list[str], Book]:
    """The groups' names, and a book whose rows keep them apart."""
    names, groups = numbered(request.group_of_each())
    return names, Book.of(data, request.positions, request.horizon.years, np.array(groups))


_BLOCKS: WeakKeyDictionary[Book, Blocks] = WeakKeyDictionary()  # a backtest puts one book under thousands of models


def _blocks_of(book: Book) -> Blocks:
    return _BLOCKS.get(book) or _BLOCKS.setdefault(book, Blocks(book.incidence))


class Revaluation(Loss):
    """Its blocks are the book's rows."""

    def __init__(self, book: Book, model: FactorModel) -> None:
        self.book, self.model, self.blocks = book, model, _blocks_of(book)
        self.seconds = seconds_per_revaluation(book)

    def at_levels(self, levels: Floats, elapsed: float | None = None) -> Floats:
        """Each block's loss when the factors stand at these levels, by default at the horizon."""
        return self.book.losses(MarketState(self.book.horizon if elapsed is None else elapsed, levels))

    def _by_block(self, variates: Floats) -> Floats:
        return self.at_levels(self.model.levels(variates))

    def of_rows(self, rows: Ints, x: Floats, y: Floats | None = None, rates: Floats | None = None) -> Floats:
        """The loss of each of `rows`, which are in order and may repeat, in its own currency and at points of its own.

        `x` and `y` [row, point] are variates of its price and its volatility, if the rows have one that moves. `rates`
        are the factors' levels, of which only the rates' are read.
        """
        book, points, out = self.book, x.shape[1], np.empty(x.shape)
        prices, rank = self.model.levels(x, book.assets[rows]), np.arange(len(rows)) - rows.searchsorted(rows)
        vol_factors = book.vol_factors[rows]
        vol_moves = None if y is None or NONE in vol_factors else self.model.levels(y, vol_factors)
        most = max(min(_VALUES_AT_ONCE // len(book.spots), int(_STEP_SECONDS / self.seconds)) // points, 1)
        for first in range(0, rank.max() + 1, most):
            checkpoint()
            these = np.flatnonzero((rank >= first) & (rank < first + most))
            counts = -(-np.bincount(rows[these], minlength=len(book.spots)) * points // _VECTOR) * _VECTOR
            width = -(-counts.max() // points) * points
            at = rows[these], rank[these] - first
            state = RowState(
                book.spots[:, None].repeat(width, axis=1),
                UNMOVED if vol_moves is None else np.zeros((len(counts), width)),
                UNMOVED if rates is None else rates[:, None].repeat(width, axis=1),
                counts,
            )
            state.prices.reshape(len(counts), -1, points)[at] = prices[these]
            if vol_moves is not None:
                state.vol_moves.reshape(len(counts), -1, points)[at] = vol_moves[these]
            out[these] = book.local_values(book.horizon, state).reshape(len(counts), -1, points)[at]
        return book.local_today[rows, None] - out
