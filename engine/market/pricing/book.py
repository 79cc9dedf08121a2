"""A book's value in a given state of the market, row by row.

A *row* is the sum of some positions on one asset, on one curve, or of cash in one currency. It is priced in its own
currency, and then converted.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.flows import ASSET, CASH, AgedFlows
from engine.market.pricing.instruments import Fields, Parts, take_apart
from engine.market.pricing.legs import AgedLegs
from engine.market.pricing.market_data import NONE, MarketData
from engine.market.pricing.premiums import AgedPremiums
from engine.market.pricing.state import UNMOVED, MarketState, RowState
from engine.spec.positions import Position

_SHARP = 0.25  # an option whose remaining deviation is under this share of the shock's needs knots at its strike
_BEND = 6  # standard deviations from its strike, past which an option is a straight line
# In European prices. A premium is interpolated from four nodes along each axis that moves.
_PREMIUM_COST, _PROFILE_COST, _FLOW_COST, _MOVED_LEG_COST, _NODES_PER_AXIS = 3, 10, 0.5, 1.5, 4


@dataclass(frozen=True)
class _Aged:
    flows: AgedFlows
    legs: AgedLegs
    premiums: AgedPremiums | None


class Book:
    def __init__(
        self, data: MarketData, parts: Parts, horizon: float, assets: Ints, currencies: Ints, groups: Ints
    ) -> None:
        """The last three are those of each row. A row with no asset has `NONE`."""
        self.data, self._parts, self.horizon, self.profiles = data, parts, horizon, parts.profiles
        self.assets, self.currencies, self.groups, self.spots = assets, currencies, groups, data.spots[assets]
        has_vega = np.bincount(parts.legs.row, parts.legs.vol_scale * parts.legs.vol, len(assets)) > 0
        self.vol_factors = np.where(has_vega, data.vol_factors[assets], NONE)
        distinct, self.currency_of_row = np.unique(currencies, return_inverse=True)
        self._conversions = [data.conversion(currency) for currency in distinct.tolist()]
        self.exchange_factors = sorted({link for links in self._conversions for link in links})
        self._aged: dict[float, _Aged] = {}

    @classmethod
    def of(cls, data: MarketData, positions: list[Position], horizon: float, groups: Ints | None = None) -> Self:
        """Positions of different `groups` share no row, and the rows are in the order of their groups."""
        index, assets = data.index, len(data.market.assets)
        fields = [position.__dict__ for position in positions]
        subjects = [index[each["asset"]] if "asset" in each else _subject(data, each) for each in fields]
        count = 2 * assets + 1 + len(data.curve_currencies)  # of subjects
        keys, rows = np.unique(np.array(subjects) + (0 if groups is None else count * groups), return_inverse=True)
        row_groups, subject = np.divmod(keys, count)
        row_assets = np.where(subject < assets, subject, NONE)
        currencies = np.concatenate([data.currencies[:-1], data.curve_currencies, np.arange(NONE, assets)])[subject]
        return cls(data, take_apart(data, fields, rows, row_assets[rows]), horizon, row_assets, currencies, row_groups)

    def part(self, rows: Ints) -> "Book":
        """These rows alone, which are in order, with their cash flows at the horizon gathered on fewer dates."""
        renumbered = np.full(len(self.assets), -1)
        renumbered[rows] = np.arange(len(rows))
        columns = (column[rows] for column in (self.assets, self.currencies, self.groups))
        every = len(rows) == len(self.assets)
        book = copy(self) if every else Book(self.data, self._parts.in_rows(renumbered), self.horizon, *columns)
        aged = book._after(self.horizon)
        book._aged = {self.horizon: replace(aged, flows=aged.flows.gathered())}
        return book

    @cached_property
    def local_today(self) -> Floats:
        """Each row's value today, in its own currency."""
        state = RowState(self.spots[:, None].copy(), UNMOVED, UNMOVED, np.ones(len(self.spots), np.int64))
        return self.local_values(0.0, state)[:, 0]

    @cached_property
    def rates_today(self) -> Floats:
        """Each row's exchange rate."""
        return self.exchange_rates(self.data.levels[:, None])[self.currency_of_row, 0]

    @cached_property
    def today(self) -> Floats:
        return self.local_today * self.rates_today

    @property
    def costs(self) -> Floats:
        """About how many European prices each row costs at the horizon."""
        rows, aged, premiums = len(self.assets), self._after(self.horizon), self._parts.premiums
        axes = (self.vol_factors != NONE).astype(int)
        if len(self.data.curves.exposure.factors):
            axes += self.rate_factors.sum(axis=0) > 0
        costs = 1 + np.bincount(aged.legs.row, minlength=rows) * np.where(axes, _MOVED_LEG_COST, 1)
        costs += _PREMIUM_COST * _NODES_PER_AXIS**axes * np.bincount(premiums.row, minlength=rows)
        costs += _PROFILE_COST * np.bincount([profile.row for profile in self.profiles], minlength=rows)
        return costs + _FLOW_COST * np.bincount(aged.flows.row, minlength=rows)

    @property
    def highest_vol(self) -> float:
        """Of the options."""
        return float(self._parts.legs.vol.max(initial=0.0))

    @property
    def without_vega(self) -> Ints:
        """The assets that have options alive at the horizon, and no volatility factor."""
        assets = np.unique(self.assets[self._parts.legs.row[self._parts.legs.expiry > self.horizon]])
        return assets[self.data.vol_factors[assets] == NONE]

    @cached_property
    def local_sizes(self) -> Floats:
        """Each row's gross amounts, which set the rounding error of its value."""
        legs, flows, rows = self._parts.legs, self._parts.flows, len(self.spots)
        sizes = np.zeros(rows)
        sizes += np.bincount(legs.row, np.abs(legs.shares) * self.spots[legs.row] + np.abs(legs.cash), rows)
        sizes += np.bincount(
            flows.row, np.abs(flows.amount) * np.where(flows.sort == CASH, 1, self.spots[flows.row]), rows
        )
        for profile in self.profiles:
            sizes[profile.row] += np.abs(profile.pnl).max()
        return sizes

    @property
    def size(self) -> float:
        """Their total, in the market's currency."""
        return float(self.local_sizes @ self.rates_today)

    @cached_property
    def rate_factors(self) -> sparse.csr_array:
        """[factor, row]: positive where a rate factor changes the row's value."""
        legs, flows = self._parts.legs, self._parts.flows
        if not len(self.data.curves.exposure.factors):
            return sparse.csr_array((len(self.data.levels), len(self.assets)))
        curves, longest = np.zeros(len(self.assets), np.int64), np.zeros(len(self.assets))
        for rows, on, lives in (
            (legs.row, legs.curve, legs.expiry),
            (flows.row, flows.curve, flows.time * (flows.sort != ASSET)),
        ):
            np.maximum.at(curves, rows, on)  # a row has at most one besides the flat rate
            np.maximum.at(longest, rows, lives)
        return self.data.curves.factors_up_to(curves, longest).T.tocsr()

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """[factor, row]: one where the row's value depends on the factor."""
        everyone = np.arange(len(self.assets))
        pairs = [(self.assets, everyone), (self.vol_factors, everyone), self.rate_factors.nonzero()]
        for currency, links in enumerate(self._conversions):
            pairs += (np.broadcast_arrays(link, everyone[self.currency_of_row == currency]) for link in links)
        factors, rows = np.concatenate(pairs, axis=1)
        kept = (factors != NONE) & (self.local_sizes[rows] > 0)
        return sparse.csr_array((np.ones(kept.sum()), (factors[kept], rows[kept])), self.rate_factors.shape).sign()

    def exchange_rates(self, levels: Floats) -> Floats:
        """[currency, m], numbered as in `currency_of_row`."""
        return np.array([levels[links].prod(axis=0) for links in self._conversions])

    def values(self, state: MarketState) -> Floats:
        """Each row's value in the market's currency, as [row, m]."""
        levels = np.ascontiguousarray(state.levels)
        prices = levels[self.assets] if len(levels) else np.ones((len(self.assets), levels.shape[1]))
        vol_moves = levels[self.vol_factors] if (self.vol_factors != NONE).any() else UNMOVED
        out = self.local_values(
            state.elapsed, RowState(prices, vol_moves, levels, np.full(len(prices), levels.shape[1]))
        )
        if self.exchange_factors:
            out *= self.exchange_rates(levels)[self.currency_of_row]
        return out

    def losses(self, state: MarketState) -> Floats:
        """Each row's fall in value from today."""
        values = self.values(state)
        return np.subtract(self.today[:, None], values, out=values)

    def by_group(self, rows: Floats) -> Floats:
        """[m, group] from [row, m]."""
        return np.add.reduceat(rows, np.flatnonzero(np.diff(self.groups, prepend=-1))).T

    def local_values(self, elapsed: float, state: RowState) -> Floats:
        """The same in each row's own currency."""
        aged = self._after(elapsed)
        out = aged.flows.values(state)
        aged.legs.add_values(state, out)
        if aged.premiums:
            aged.premiums.add_values(state, out)
        for profile in self.profiles:  # worth nothing today; its P&L at no move accrues evenly
            unaccrued = profile(self.spots[profile.row]) * (1 - elapsed / self.horizon)
            out[profile.row] += profile(state.prices[profile.row]) - unaccrued
        return out

    def corners(self, shock_scales: Floats) -> tuple[Ints, Floats]:
        """The rows and prices where the value at the horizon jumps or bends sharply, beside the rows' log shocks."""
        legs, terms = self._parts.legs, self._after(self.horizon).legs.terms
        deviation, at_the_money = np.abs(terms["gap"]), legs.trigger * np.exp(-terms["carry"])
        sharp, knocks = deviation <= _SHARP * shock_scales[legs.row], legs.barrier > 0
        found = [(legs.row[sharp], (at_the_money * np.exp(k * deviation))[sharp]) for k in (-_BEND, 0, _BEND)]
        found.append((legs.row[knocks], legs.barrier[knocks]))
        found.append((legs.row[knocks & sharp], (legs.barrier * np.exp(_BEND * legs.side * deviation))[knocks & sharp]))
        found += [(np.full(len(profile.prices), profile.row), profile.prices) for profile in self.profiles]
        return np.concatenate([rows for rows, _ in found]), np.concatenate([prices for _, prices in found])

    def _after(self, elapsed: float) -> _Aged:
        if elapsed not in self._aged:
            parts, curves = self._parts, self.data.curves
            premiums = AgedPremiums(parts.premiums, elapsed, curves) if len(parts.premiums) else None
            flows = parts.flows.after(elapsed, curves, len(self.assets))
            self._aged[elapsed] = _Aged(flows, parts.legs.after(elapsed, curves), premiums)
        return self._aged[elapsed]


def _subject(data: MarketData, terms: Fields) -> int:
    """What a position with no asset is on. The assets are numbered first, then the curves, and then the currencies."""
    assets = len(data.market.assets)
    if "curve" in terms:
        return assets + data.curves.index[terms["curve"]]
    return assets + len(data.curve_currencies) + data.currency(terms["currency"]) - NONE
