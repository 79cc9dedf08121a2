"""Takes positions apart into what the pricers work on: flows, legs, early-exercise premiums and P&L ladders."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.columns import repeated
from engine.market.pricing.curves import FLAT
from engine.market.pricing.flows import ASSET, CASH, FUTURES, Flows
from engine.market.pricing.legs import Legs
from engine.market.pricing.market_data import MarketData
from engine.market.pricing.premiums import Premiums
from engine.market.pricing.schedules import coupon_times

Fields = dict[str, Any]  # of a position: several times as quick to read as its attributes
_Leg = tuple[float, float, float, float, float]  # side, trigger, shares, cash, barrier


@dataclass(frozen=True)
class Profile:
    """A `pnl_ladder` position: linear between its points, and carried on in a straight line past the ends."""

    row: int
    prices: Floats
    pnl: Floats

    def __call__(self, prices: Floats) -> Floats:
        first, last = ((self.pnl[i] - self.pnl[i - 1]) / (self.prices[i] - self.prices[i - 1]) for i in (1, -1))
        below, above = np.minimum(prices - self.prices[0], 0), np.maximum(prices - self.prices[-1], 0)
        return np.interp(prices, self.prices, self.pnl) + first * below + last * above


@dataclass(frozen=True)
class Parts:
    flows: Flows
    legs: Legs  # in the order of their rows
    premiums: Premiums
    profiles: list[Profile]

    def in_rows(self, renumbered: Ints) -> "Parts":
        """As `Columns.in_rows`."""
        profiles = [replace(each, row=int(renumbered[each.row])) for each in self.profiles if renumbered[each.row] >= 0]
        flows, legs = self.flows.in_rows(renumbered), self.legs.in_rows(renumbered)
        return Parts(flows, legs, self.premiums.in_rows(renumbered), profiles)


class _Held(NamedTuple):
    """Some positions' fields, and for each its type, row, asset and quantity times multiplier."""

    positions: list[Fields]
    types: np.ndarray
    rows: Ints
    assets: Ints
    sizes: Floats

    def of(self, *types: str) -> "_Held":
        these = np.flatnonzero(np.array([name in types for name in _TYPES])[self.types])
        positions = list(map(self.positions.__getitem__, these.tolist()))
        return _Held(positions, self.types[these], self.rows[these], self.assets[these], self.sizes[these])

    def each(self, field: str) -> list[Any]:
        return list(map(itemgetter(field), self.positions))


_OPTIONS = ("european", "american", "digital", "barrier")
_OTHERS = ("pnl_ladder", "stock", "future", "forward", "cash", "cashflows", "bond", "swap")
_TYPES = {name: k for k, name in enumerate(_OPTIONS + _OTHERS)}


def take_apart(data: MarketData, positions: list[Fields], rows: Ints, assets: Ints) -> Parts:
    """`rows` and `assets` are those of each position."""
    types = np.array([_TYPES[position["type"]] for position in positions])
    sizes = np.array([position["quantity"] * position["multiplier"] for position in positions])
    held = _Held(positions, types, rows, assets, sizes)
    stocks, cash = held.of("stock"), held.of("cash")
    flows = [_flows(stocks.rows, ASSET, 0.0, stocks.sizes), _flows(cash.rows, CASH, 0.0, cash.sizes)]
    for names, flows_of in _FLOWS.items():
        if (these := held.of(*names)).positions:
            flows += flows_of(data, these)
    legs, premiums = _option_parts(data, held.of(*_OPTIONS))
    return Parts(Flows.joined(*flows), legs, premiums, list(_profiles(data, held.of("pnl_ladder"))))


def _years(data: MarketData, times: list[Any]) -> Floats:
    return np.array(list(map(data.market.years_to, times)) if data.market.as_of else times, float)


def _flows(
    rows: Ints,
    sort: int,
    times: Floats | float,
    amounts: Floats,
    curves: Ints | int = FLAT,
    yields: Floats | float = 0.0,
) -> Flows:
    return Flows(*np.broadcast_arrays(rows, sort, times, amounts, yields, curves))


def _futures(data: MarketData, held: _Held) -> Iterator[Flows]:
    """The futures price, less today's."""
    expiry = _years(data, held.each("expiry"))
    curves, yields = data.asset_curves[held.assets], data.yields[held.assets]
    today = data.spots[held.assets] * np.exp((data.curves.locate(curves, expiry).rate - yields) * expiry)
    yield _flows(held.rows, FUTURES, expiry, held.sizes, curves, yields)
    yield _flows(held.rows, CASH, 0.0, -held.sizes * today)


def _forwards(data: MarketData, held: _Held) -> Iterator[Flows]:
    expiry, strikes = _years(data, held.each("expiry")), held.each("strike")
    yield _flows(held.rows, ASSET, expiry, held.sizes, yields=data.yields[held.assets])
    yield _flows(held.rows, CASH, expiry, -held.sizes * strikes, data.asset_curves[held.assets])


def _curves_of(data: MarketData, held: _Held) -> Ints:
    return np.array([data.curves.index[name] for name in held.each("curve")])


def _listed_flows(data: MarketData, held: _Held) -> Iterator[Flows]:
    owner, _ = repeated(np.array([len(times) for times in held.each("times")]))
    times = _years(data, [time for times in held.each("times") for time in times])
    amounts = np.array([amount for amounts in held.each("amounts") for amount in amounts])
    yield _flows(held.rows[owner], CASH, times, held.sizes[owner] * amounts, _curves_of(data, held)[owner])


def _bonds_and_swaps(data: MarketData, held: _Held) -> Iterator[Flows]:
    """A swap is a bond less its floating side, which is worth par once its next coupon is paid."""
    positions, curves, is_swap = held.positions, _curves_of(data, held), held.types == _TYPES["swap"]
    frequencies = np.array(held.each("frequency"))
    coupons = np.array([p["coupon"] if "coupon" in p else p["fixed_rate"] for p in positions]) / frequencies
    owner, back, times = coupon_times(held.each("maturity"), frequencies, data.market.as_of)
    yield _flows(held.rows[owner], CASH, times, held.sizes[owner] * (coupons[owner] + (back == 0)), curves[owner])

    soonest = np.flatnonzero(np.diff(owner, append=-1))  # each instrument's coupons are together, the latest first
    soonest = soonest[is_swap[owner[soonest]]]
    swaps, times = owner[soonest], times[soonest]
    fixings = np.array([positions[i]["fixing"] for i in swaps.tolist()], float)  # None becomes NaN
    at_par = np.exp(data.curves.locate(curves[swaps], times).rate * times)
    amounts = np.where(np.isnan(fixings), at_par, 1 + fixings / frequencies[swaps])
    yield _flows(held.rows[swaps], CASH, times, -held.sizes[swaps] * amounts, curves[swaps])


_FLOWS = {
    ("future",): _futures,
    ("forward",): _forwards,
    ("cashflows",): _listed_flows,
    ("bond", "swap"): _bonds_and_swaps,
}


def _option_parts(data: MarketData, held: _Held) -> tuple[Legs, Premiums]:
    options, types, rows, assets, size = held
    side = np.array([1.0 if right == "call" else -1.0 for right in held.each("option")])
    strike, expiry = np.array(held.each("strike"), float), _years(data, held.each("expiry"))
    vols = np.array([-1.0 if vol is None else vol for vol in held.each("implied_vol")])
    vols = np.where(vols < 0, data.vols[assets], vols)
    terms = expiry, vols, data.yields[assets], data.vol_scales(assets, expiry), data.asset_curves[assets]

    legs = Legs(rows, side, strike, size * side, -size * side * strike, np.zeros(len(rows)), *terms)
    digitals, is_barrier = np.flatnonzero(types == _TYPES["digital"]), types == _TYPES["barrier"]
    legs.shares[digitals], legs.cash[digitals] = 0.0, size[digitals] * [options[i]["cash"] for i in digitals]
    if is_barrier.any():
        barriers = np.flatnonzero(is_barrier)
        found = [(i, *leg) for i in barriers for leg in _barrier_legs(options[i], side[i], data.spots[assets[i]])]
        i, sides, triggers, shares, cash, levels = np.array(found, float).reshape(-1, 6).T
        i = i.astype(np.int64)
        own = replace(legs.take(i), side=sides, trigger=triggers, barrier=levels)
        own = replace(own, shares=size[i] * shares, cash=size[i] * cash)
        legs = Legs.joined(legs.take(~is_barrier), own)
    premiums = Premiums(rows, size, side, strike, *terms).take(types == _TYPES["american"])
    return legs.take(np.argsort(legs.row, kind="stable")), premiums


def _profiles(data: MarketData, held: _Held) -> Iterator[Profile]:
    for position, _, row, asset, size in zip(*held, strict=True):
        order = np.argsort(position["moves"])
        prices = data.spots[asset] * (1 + np.array(position["moves"])[order])
        yield Profile(row, prices, size * np.array(position["pnl"])[order])


def _barrier_legs(option: Fields, side: float, spot: float) -> Iterator[_Leg]:
    strike, barrier = option["strike"], option["barrier"]
    living = 1.0 if option["barrier_type"].startswith("down") else -1.0
    sign = 1.0 if option["barrier_type"].endswith("out") else -1.0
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
