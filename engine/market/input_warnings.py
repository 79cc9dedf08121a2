"""Inputs that are valid, but likely not what was meant."""

from collections.abc import Iterator

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.book import Book
from engine.spec.market_data import Market
from engine.spec.positions import HIGH_VOL, Position
from engine.spec.result import Notice, some_of

# Above these a percentage is likelier than a fraction: a rate, its absolute volatility, and its move.
_HIGH_RATE, _HIGH_RATE_VOL, _HIGH_RATE_MOVE = 0.25, 0.05, 0.1


def input_warnings(book: Book, positions: list[Position]) -> list[Notice]:
    return [*_high_volatilities(book, positions), *_high_rates(book.data.market, positions), *_vega_not_counted(book)]


def history_warnings(book: Book, factors: Ints, quoted: Floats) -> Iterator[Notice]:
    """For a history with a column for each of these factors."""
    ids, held = list(book.data.index), np.flatnonzero(book.incidence.sum(axis=1))
    if still := [ids[i] for i in np.setdiff1d(held, factors)]:
        message = f"The book depends on {some_of(still)}, but the history has no moves there. That risk is not counted."
        yield Notice(code="not_in_history", message=message)
    yield from rate_move_warnings(
        [ids[i] for i in factors[book.data.is_rate[factors]]], quoted[:, book.data.is_rate[factors]]
    )


def rate_move_warnings(ids: list[str], moves: Floats) -> Iterator[Notice]:
    """For moves [m, id] of rates."""
    if high := [ids[j] for j in np.flatnonzero((np.abs(moves) > _HIGH_RATE_MOVE).any(axis=0))]:
        message = (
            f"A move of {some_of(list(dict.fromkeys(high)))} is beyond {10_000 * _HIGH_RATE_MOVE:,.0f} basis points. "
            "A rate's move is absolute: 0.01 means 100 basis points."
        )
        yield Notice(code="high_rate", message=message)


def _high_volatilities(book: Book, positions: list[Position]) -> Iterator[Notice]:
    high = [f"asset {asset.id}" for asset in book.data.market.assets if asset.vol > HIGH_VOL]
    if book.highest_vol > HIGH_VOL:
        vols = (getattr(position, "implied_vol", None) or 0.0 for position in positions)
        high += [f"position {i}" for i, vol in enumerate(vols) if vol > HIGH_VOL]
    if high:
        message = (
            f"A volatility is above {HIGH_VOL:.0%} a year for {some_of(high)}. "
            "Volatilities are fractions: 0.3 means 30%."
        )
        yield Notice(code="high_volatility", message=message)


def _high_rates(market: Market, positions: list[Position]) -> Iterator[Notice]:
    if high := [factor.id for factor in market.factors if factor.type == "rate" and factor.vol > _HIGH_RATE_VOL]:
        message = (
            f"The volatility of {some_of(high)} is above {10_000 * _HIGH_RATE_VOL:.0f} basis points a year. "
            "A rate's volatility is absolute: 0.01 means 100 basis points."
        )
        yield Notice(code="high_volatility", message=message)
    high = [f"curve {curve.id}" for curve in market.curves if max(map(abs, curve.zero_rates)) > _HIGH_RATE]
    for i, terms in enumerate(map(vars, positions if market.curves else ())):
        rate = terms.get("coupon") or terms.get("fixed_rate") or 0.0
        if abs(rate) > _HIGH_RATE or abs(terms.get("fixing") or 0.0) > _HIGH_RATE:
            high.append(f"position {i}")
    if high:
        message = (
            f"A rate is beyond {_HIGH_RATE:.0%} a year for {some_of(high)}. Rates are fractions: 0.005 means 0.5%."
        )
        yield Notice(code="high_rate", message=message)


def _vega_not_counted(book: Book) -> Iterator[Notice]:
    if names := [book.data.market.assets[i].id for i in book.without_vega.tolist()]:
        message = (
            f"Implied volatilities stay fixed for the options on {some_of(names)}, so their vega is not counted, "
            "though it is often an option book's largest risk. Give each such asset a vol_factor."
        )
        yield Notice(code="vega_not_counted", message=message)
