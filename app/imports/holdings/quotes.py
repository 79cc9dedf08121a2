"""Our own prices of holdings, in the terms in which files quote them."""

import math
from datetime import date

import numpy as np

from app.imports.files.currencies import major
from app.imports.holdings.holding import PER_HUNDRED, Holding
from engine.spec.market_data import Market, chain
from engine.spec.positions import LONGEST_EXPIRY


class Quotes:
    def __init__(self, market: Market) -> None:
        self.market, self.home = market, market.currency
        self.assets = {asset.id: asset for asset in market.assets}
        self._curves = {curve.id: curve for curve in market.curves}
        self._priced_in, self._bases = market.priced_in, market.bases

    def rate(self, currency: str | None) -> float:
        """What one unit is worth at home. NaN if the market does not say."""
        code, unit = major(currency) if currency else (self.home, 1.0)
        if self.home is None or code == self.home:
            return unit if self.home else 1.0
        links = chain(code, self._priced_in)
        return unit * math.prod(self.assets[name].spot for name in links) if links else math.nan

    def curve_in(self, currency: str | None) -> str | None:
        """The only curve without a base in that currency."""
        code = major(currency)[0] if currency and self.home else self.home
        found = [curve.id for curve in self.market.curves if not curve.base and (curve.currency or self.home) == code]
        return found[0] if len(found) == 1 else None

    def years(self, time: date | float) -> float:
        return math.nan if isinstance(time, date) and not self.market.as_of else self.market.years_to(time)

    def zero_rates(self, curve: str | None, times: np.ndarray | float) -> np.ndarray:
        parts = [self._curves[name] for name in chain(curve, self._bases)]
        rates = [np.interp(times, part.tenors, part.zero_rates) for part in parts]
        return np.sum(rates, axis=0) if rates else np.full_like(times, self.market.rate)

    def price(self, holding: Holding) -> float:
        """NaN for an option, which needs a volatility, and for what files give no price of."""
        entry = holding.entry
        if holding.kind == "cash":
            return 1.0
        if holding.kind == "bond" and "curve" in entry:
            return self._clean_price(entry) / PER_HUNDRED
        asset = self.assets.get(entry.get("asset", ""))
        return asset.spot if asset and holding.kind in ("stock", "bond", "future") else math.nan

    def _clean_price(self, bond: dict) -> float:
        life, frequency = self.years(bond["maturity"]), bond.get("frequency", 2)
        if not 0 < life <= LONGEST_EXPIRY or bond["curve"] not in self._curves:
            return math.nan
        times = life - np.arange(math.ceil(life * frequency)) / frequency
        discounts = np.exp(-self.zero_rates(bond["curve"], times) * times)
        accrued = 1 / frequency - times[-1]
        return float(discounts[0] + bond["coupon"] * (discounts.sum() / frequency - accrued))
