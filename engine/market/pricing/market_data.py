"""Today's market as arrays. Every book on that market is priced from one of these."""

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.curves import FLAT, Curves
from engine.spec.factors import ImpliedVolFactor
from engine.spec.market_data import Market, chain

NONE = -1  # in place of a factor's number, and for the market's own currency
_LARGEST_LOG_MOVE = 20.0  # only keeps the arithmetic finite


class MarketData:
    """Factors are numbered as in `Market.all_factors`, and a currency by the asset that prices it.

    The arrays by asset have one more entry, which is what `NONE` reads.
    """

    def __init__(self, market: Market) -> None:
        self.market, assets = market, market.assets
        self.index = {factor.id: i for i, factor in enumerate(market.all_factors)}
        self.curves = Curves(market, self.index)
        self.levels = np.array([*(asset.spot for asset in assets), *(0.0 for _ in market.factors)])
        self.spots = np.append(self.levels[: len(assets)], 1.0)
        self.vols, self.yields = np.array([*((asset.vol, asset.dividend_yield) for asset in assets), (0, 0)]).T
        self.vol_factors = np.array([*(self.index.get(asset.vol_factor or "", NONE) for asset in assets), NONE])
        self.asset_curves = np.array([*(self.curves.index.get(asset.curve or "", FLAT) for asset in assets), FLAT])
        self.currencies = np.array([*(self.currency(asset.currency) for asset in assets), NONE])
        self.curve_currencies = np.array([self.currency(name) for name in self.curves.currencies])
        self.is_rate = np.array([False] * len(assets) + [factor.type == "rate" for factor in market.factors])
        self._priced_in = market.priced_in

    def log_moves(self, factors: Ints, quoted: Floats) -> Floats:
        """[m, factor]: moves that add up over time. A user quotes a rate's as absolute, and the others as relative."""
        with np.errstate(divide="ignore"):  # a price may fall to zero
            return np.where(self.is_rate[factors], quoted, np.log1p(quoted))

    def levels_after(self, factors: Ints, log_moves: Floats) -> Floats:
        """[factor, m]: every factor's level when these have made their moves [m, factor], and the others stay."""
        levels, assets = np.zeros((len(self.levels), len(log_moves))), len(self.market.assets)
        levels[factors] = log_moves.T
        prices = np.minimum(levels[:assets], _LARGEST_LOG_MOVE, out=levels[:assets])
        np.multiply(np.exp(prices, out=prices), self.spots[:assets, None], out=prices)
        return levels

    def currency(self, name: str | None) -> int:
        return NONE if name is None or name == self.market.currency else self.index[name]

    def conversion(self, currency: int) -> list[int]:
        """The assets whose prices, multiplied, are the price of this currency in the market's."""
        first = None if currency == NONE else self.market.assets[currency].id
        return [self.index[name] for name in chain(first, self._priced_in)]

    def vol_scales(self, assets: Ints, lives: Floats) -> Floats:
        """How much of its factor's move the volatility of each option gets."""
        factors = self.vol_factors[assets]
        scales = (factors != NONE).astype(float)
        if scales.any():
            order, everyone = np.argsort(factors, kind="stable"), self.market.all_factors
            for these in np.split(order, np.flatnonzero(np.diff(factors[order])) + 1):
                factor = everyone[factors[these[0]]] if scales[these[0]] else None
                if isinstance(factor, ImpliedVolFactor) and (shape := factor.term_structure):
                    scales[these] = np.interp(lives[these], shape.tenors, shape.scales)
        return scales
