"""American calls and puts under Black–Scholes, as premiums over their European values.

A call on S with strike K, rate r and yield q is worth S puts on K / S with strike 1, rate q and yield r (put-call
symmetry), so only puts of strike 1 are solved. `layout` sizes the work for each, `boundary` finds its
exercise boundaries and `tables` tabulates its premium. Where volatilities or rates move, `lattice` interpolates.
"""

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.american import tables
from engine.market.pricing.american.layout import as_puts, has_premium, lay_out


class AmericanOptions:
    """The early-exercise premiums of many options, set up once and then cheap at any price.

    `side` is +1 for a call and −1 for a put. An option with `years` ≤ 0 is worth its payoff, and so has no premium.
    """

    def __init__(
        self, side: Floats, strike: Floats, years: Floats, vol: Floats, rate: Floats | float, dividend_yield: Floats
    ) -> None:
        put_rate, put_yield = as_puts(side, rate, dividend_yield)
        self._kept = kept = np.flatnonzero(has_premium(years, put_rate, put_yield))
        self._is_call, self._strikes = side[kept] > 0, strike[kept].astype(np.float64)
        self._puts = lay_out(years[kept], vol[kept], put_rate[kept], put_yield[kept])
        self._table = tables.tabulate(self._puts) if kept.size else np.empty((0, 2))

    def add_premiums(self, rows: Ints, sizes: Floats, prices: Floats, out: Floats) -> None:
        """For each option i, adds sizes[i] × its premium at prices[rows[i]] to out[rows[i]]. Thread-safe."""
        if self._kept.size:
            options = self._puts, self._table, self._is_call, self._strikes
            tables.add_premiums(*options, rows[self._kept], sizes[self._kept], prices, out)
