"""Takes positions apart into what the pricers work on: shares, legs, early-exercise premiums and P&L ladders."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from engine.kernels.jit import Floats
from engine.spec.market import Asset, Market
from engine.spec.positions import American, Barrier, Digital, European, PnlLadder, Position

_Leg = tuple[float, float, float, float, float]  # side, trigger, shares, cash, barrier


@dataclass(frozen=True)
class Profile:
    """A `pnl_ladder` position: linear between its points, and carried on in a straight line past the ends."""

    row: int
    prices: Floats
    pnl: Floats

    def __call__(self, prices: Floats) -> Floats:
        slopes = np.diff(self.pnl) / np.diff(self.prices)
        below, above = np.minimum(prices - self.prices[0], 0), np.maximum(prices - self.prices[-1], 0)
        return np.interp(prices, self.prices, self.pnl) + slopes[0] * below + slopes[-1] * above


@dataclass
class Parts:
    """A book's parts, gathered as flat lists. A row is the sum of some positions on one asset."""

    market: Market
    shares: list[float]  # by row
    legs: list[float] = field(default_factory=list)  # nine numbers a leg, in the order of `Legs`
    premiums: list[float] = field(default_factory=list)  # row, size, side, strike, expiry, vol, dividend yield
    profiles: list[Profile] = field(default_factory=list)

    def add(self, position: Position, row: int, asset: Asset) -> None:
        size = position.quantity * position.multiplier
        if position.type == "stock":
            self.shares[row] += size
        elif position.type == "pnl_ladder":
            self.profiles.append(_profile(position, row, size, asset.spot))
        else:
            self._add_option(position, row, size, asset)

    def _add_option(self, option: European | American | Digital | Barrier, row: int, size: float, asset: Asset) -> None:
        side, strike = 1.0 if option.option == "call" else -1.0, option.strike
        terms = (
            self.market.years_to(option.expiry),
            asset.vol if option.implied_vol is None else option.implied_vol,
            asset.dividend_yield,
        )
        if option.type == "digital":
            self.legs += (row, side, strike, 0.0, size * option.cash, *terms, 0.0)
        elif option.type == "barrier":
            for leg_side, trigger, shares, cash, barrier in _barrier_legs(option, side, asset.spot):
                self.legs += (row, leg_side, trigger, size * shares, size * cash, *terms, barrier)
        else:
            self.legs += (row, side, strike, size * side, -size * side * strike, *terms, 0.0)
            if option.type == "american":
                self.premiums += (row, size, side, strike, *terms)


def _profile(position: PnlLadder, row: int, size: float, spot: float) -> Profile:
    order = np.argsort(position.moves)
    return Profile(row, spot * (1 + np.array(position.moves)[order]), size * np.array(position.pnl)[order])


def _barrier_legs(option: Barrier, side: float, spot: float) -> Iterator[_Leg]:
    strike, barrier = option.strike, option.barrier
    living = 1.0 if option.barrier_type.startswith("down") else -1.0
    sign = 1.0 if option.barrier_type.endswith("out") else -1.0
    if sign < 0:
        yield side, strike, side, -side * strike, 0.0
    if living * (spot - barrier) <= 0:
        return  # already hit
    shares, cash = sign * side, -sign * side * strike
    strike_lives = living * (strike - barrier) > 0
    if side == living:
        yield living, strike if strike_lives else barrier, shares, cash, barrier
    elif strike_lives:  # it pays between the barrier and the strike
        yield living, barrier, shares, cash, barrier
        yield living, strike, -shares, -cash, barrier
