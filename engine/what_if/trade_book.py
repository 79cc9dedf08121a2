"""A trade as a book on the part of the market that it needs, so that its cost does not grow with the market."""

import numpy as np

from engine.kernels.jit import Ints
from engine.market.pricing.book import Book
from engine.market.pricing.market_data import MarketData
from engine.spec.market_data import chain
from engine.spec.positions import Position


class TradeBooks:
    def __init__(self, data: MarketData, horizon: float) -> None:
        self._market, self._index, self._horizon = data.market, data.index, horizon
        self._factors, self._curves = data.market.all_factors, {curve.id: curve for curve in data.market.curves}
        self._bases, self._priced_in = data.market.bases, data.market.priced_in

    def __call__(self, positions: list[Position]) -> tuple[Book, Ints]:
        """The book, and the numbers that its market's factors have in the whole market."""
        named = {name: {vars(each).get(name) for each in positions} for name in ("asset", "curve", "currency")}
        held = [self._market.assets[self._index[name]] for name in named["asset"] if name]
        names = {link for name in named["curve"] | {a.curve for a in held} for link in chain(name, self._bases)}
        curves = [self._curves[name] for name in sorted(names)]
        prices = named["asset"] | named["currency"] | {curve.currency for curve in curves}
        ids = {link for name in prices for link in chain(name, self._priced_in)}
        ids |= {name for curve in curves for name in curve.factors or ()} | {a.vol_factor for a in held if a.vol_factor}
        numbers = np.array(sorted(self._index[name] for name in ids), np.int64)
        factors, assets = [self._factors[i] for i in numbers], int(np.sum(numbers < len(self._market.assets)))
        part = self._market.model_copy(
            update={"assets": factors[:assets], "factors": factors[assets:], "curves": curves}
        )
        return Book.of(MarketData(part), positions, self._horizon), numbers
