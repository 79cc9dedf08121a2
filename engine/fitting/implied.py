"""Implied volatilities of calls and puts."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from engine.fitting.returns import Floats

_LOWEST, _HIGHEST = 0.005, 8.0  # volatilities; a price outside theirs has none
_HALVINGS = 36  # of that range's logarithm, to ten digits
_SHORTEST = 1e-9  # years


@dataclass(frozen=True)
class Vanillas:
    is_call: NDArray[np.bool_]
    is_american: NDArray[np.bool_]
    spot: Floats
    strike: Floats
    years: Floats
    rate: Floats
    dividend_yield: Floats

    def __getitem__(self, rows: NDArray) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def values(self, vols: Floats) -> Floats:
        """A put is a call with spot and strike, and the two rates, exchanged: put-call symmetry."""
        pairs = (self.spot, self.strike), (self.rate, self.dividend_yield)
        (spot, strike), (rate, payout) = (np.where(self.is_call, pair, pair[::-1]) for pair in pairs)
        years, vols = np.maximum(self.years, _SHORTEST), np.maximum(vols, _LOWEST / 100)
        deviation = vols * np.sqrt(years)
        d1 = (np.log(spot / strike) + (rate - payout) * years) / deviation + deviation / 2
        values = spot * np.exp(-payout * years) * ndtr(d1) - strike * np.exp(-rate * years) * ndtr(d1 - deviation)
        if (early := self.is_american & (payout > 0)).any():
            with np.errstate(all="ignore"):
                american = _american_call(*(each[early] for each in (spot, strike, years, rate, payout, vols)))
            values[early] = np.fmax(values[early], np.where(american <= spot[early], american, 0))
        return np.maximum(values, np.where(self.is_american, spot - strike, 0))

    def implied_vols(self, prices: Floats) -> Floats:
        """By bisection. NaN where no volatility gives the price."""
        low, high = np.full(len(prices), _LOWEST), np.full(len(prices), _HIGHEST)
        possible = (self.values(low) < prices) & (prices < self.values(high))
        for _ in range(_HALVINGS):
            below = self.values(middle := np.sqrt(low * high)) < prices
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(possible, np.sqrt(low * high), np.nan)


def _american_call(spot: Floats, strike: Floats, years: Floats, rate: Floats, payout: Floats, vol: Floats) -> Floats:
    """Exercised at one flat trigger price (Bjerksund and Stensland 1993): a little under the true value."""
    carry, variance, deviation = rate - payout, vol**2, vol * np.sqrt(years)
    beta = 0.5 - carry / variance + np.sqrt((carry / variance - 0.5) ** 2 + 2 * rate / variance)
    perpetual, at_expiry = beta / (beta - 1) * strike, np.maximum(strike, rate / payout * strike)
    h = -(carry * years + 2 * deviation) * at_expiry / (perpetual - at_expiry)
    trigger = at_expiry - (perpetual - at_expiry) * np.expm1(h)
    distance = np.log(trigger / spot)

    def phi(gamma: Floats | float, level: Floats) -> Floats:
        """Their φ, over trigger^γ."""
        growth = (-rate + gamma * carry + gamma * (gamma - 1) * variance / 2) * years - gamma * distance
        d = -(np.log(spot / level) + (carry + (gamma - 0.5) * variance) * years) / deviation
        kappa = 2 * carry / variance + 2 * gamma - 1
        return np.exp(growth + log_ndtr(d)) - np.exp(growth + kappa * distance + log_ndtr(d - 2 * distance / deviation))

    exercised = (trigger - strike) * (np.exp(-beta * distance) - phi(beta, trigger))
    expired = trigger * (phi(1, trigger) - phi(1, strike)) - strike * (phi(0, trigger) - phi(0, strike))
    return np.where(spot >= trigger, spot - strike, exercised + expired)
