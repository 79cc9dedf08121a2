"""Joins a request's factors and positions into a `Problem`, and notes where their assumptions stop holding."""

import math
from functools import partial

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.factors.model import FactorModel
from engine.market.loss.ladder import Ladder, build_ladder
from engine.market.loss.price_tables import PriceTables
from engine.market.loss.problem import Problem, Ranges
from engine.market.loss.revaluation import Revaluation, grouped_book
from engine.market.loss.taylor import taylor_series
from engine.market.pricing.book import Book
from engine.market.pricing.market_data import MarketData
from engine.measures.grid import Support
from engine.sampling.evaluations import add_evaluations
from engine.spec import MarketRequest

_FAR_PRICES = np.append(0.0, np.logspace(-7, 7, 15))  # over spot
_FINER = 50  # than the precision asked for. The fit's own estimate of its error is some ten times too large
_PRICES_PER_ROW, _MANY_PRICES = 4, 500  # with fewer, groups are priced as soon as they are tabulated
_COARSEST = 1e-4  # a ladder's accuracy, and the precision that a sample budget is taken to reach


def precision_of(request: MarketRequest) -> float:
    return request.simulation.relative_error or _COARSEST


def book_of(request: MarketRequest) -> Book:
    return Book.of(MarketData(request.market), request.positions, request.horizon.years)


def revaluation_of(request: MarketRequest, book: Book | None = None) -> Revaluation:
    book = book or book_of(request)
    return Revaluation(
        book, FactorModel(request, moving=(book.incidence.sum(axis=1) > 0) | request.measures.tail_moves)
    )


def ladder_of(request: MarketRequest, full: Revaluation, accuracy: float | None = None) -> Ladder:
    return build_ladder(full, accuracy or min(precision_of(request) / _FINER, _COARSEST), request.measures)


def problem_of(request: MarketRequest, full: Revaluation) -> Problem:
    ladder = ladder_of(request, full)
    loss = ladder if request.simulation.revaluation == "ladder" else full
    series = partial(taylor_series, full, in_levels=request.model.type == "copula")
    support = Support(0.0, *_bounds(full, ladder), full.book.size)
    return Problem(request.measures, request.simulation, full.model.distribution, loss, ladder, full, series, support)


class LossByGroup:
    """The loss of each group of positions: from a ladder of their own if it is `tabulated` and that saves time."""

    def __init__(self, request: MarketRequest, full: Revaluation, *, tabulated: bool) -> None:
        self.names, self._book = grouped_book(request, full.book.data)
        grouped, rows = Revaluation(self._book, full.model), len(self._book.groups)
        worth_it = tabulated and self._book.costs.sum() > max(_PRICES_PER_ROW * rows, _MANY_PRICES)
        self._loss = ladder_of(request, grouped, _COARSEST) if worth_it else grouped
        self.seconds, self.width = self._loss.seconds, max(rows, len(full.model.ids))

    def __call__(self, variates: Floats) -> Floats:
        return self._book.by_group(self._loss.by_block(variates))


def price_ranges(model: FactorModel, assets: Ints, low: Floats, high: Floats) -> Ranges:
    """The variates at which these assets have these prices. A price past a floor or a cap is never passed."""
    kept = model.moving[assets]
    assets, low, high, spots = assets[kept], low[kept], high[kept], model.spots[assets[kept]]
    below = np.where(low > 0, model.variates_of_prices(assets, low), -np.inf)
    above = np.where(high < model.cap * spots, model.variates_of_prices(assets, high), np.inf)
    return Ranges([model.ids[i] for i in assets], assets, below, above)


def _bounds(full: Revaluation, ladder: Ladder) -> tuple[float, float]:
    """Bounds on the loss, from each block's extremes over all the prices that it can reach.

    None are known if a block moves with anything but its own price.
    """
    book, model = full.book, full.model
    factors, rows = book.incidence.nonzero()
    moves = model.moving[factors]
    tables = next((each for each in ladder.tables if isinstance(each, PriceTables)), None)
    if (factors != book.assets[rows])[moves].any() or not np.isin(rows[moves], tables.rows if tables else []).all():
        return -math.inf, math.inf
    relative = np.where(np.append(model.moving, False)[:, None], np.minimum(_FAR_PRICES, model.cap), 1.0)
    far = full.at_levels(
        book.data.levels[:, None] * np.where(np.isin(np.arange(len(model.ids)), factors)[:, None], relative[:-1], 1)
    )
    add_evaluations(len(_FAR_PRICES))
    # Offsetting positions leave rounding errors, which grow with the price.
    sizes = (book.local_sizes * book.rates_today)[:, None]
    far = np.where(np.abs(far - far[:, :1]) <= 1e-14 * sizes * np.maximum(relative[book.assets], 1), far[:, :1], far)
    growing = np.abs(far[:, -1] - far[:, -2]) > 2 * np.abs(far[:, -2] - far[:, -3])
    far[:, -1] = np.where(growing, np.copysign(np.inf, far[:, -1] - far[:, -2]), far[:, -1])
    low, high = far.min(axis=1), far.max(axis=1)
    if tables:
        lowest, highest = np.multiply(tables.extremes(), book.rates_today[tables.rows])
        low[tables.rows] = np.minimum(low[tables.rows], lowest)
        high[tables.rows] = np.maximum(high[tables.rows], highest)
    return float(low.sum()), float(high.sum())
