"""How large a request may be."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

from engine.spec.backtest import BacktestRequest
from engine.spec.base import Fault
from engine.spec.common import BaseRequest
from engine.spec.correlation import Loadings
from engine.spec.credit import CreditRequest
from engine.spec.market import MarketRequest
from engine.spec.market_data import Market
from engine.spec.moves import History
from engine.spec.positions import Position
from engine.spec.what_if import WhatIfRequest

MEGABYTE = 2**20
LARGEST_WHAT_IF = 8 * MEGABYTE  # the API checks it against its job, in its own process

# Each list that has a limit of its own: where it stands, and the limit's name.
LIMITED_LISTS = {
    "assets": ("/market/assets", "max_factors"),
    "factors": ("/market/factors", "max_factors"),
    "loadings": ("/market/correlation/loadings", "max_factors"),
    "correlation": ("/market/correlation", "max_assets"),
    "positions": ("/positions", "max_positions"),
    "obligors": ("/obligors", "max_obligors"),
    "thresholds": ("/measures/thresholds", "max_measures"),
    "levels": ("/measures/levels", "max_measures"),
    "scenarios": ("/measures/scenarios", "max_scenarios"),
    "forecasts": ("/series/forecasts", "max_measures"),
    "losses": ("/series/losses", "max_days"),
}


@dataclass(frozen=True)
class Limits:
    """Each limit is also a setting of the service: `max_assets` is `--max-assets` and `TAILGAUGE_MAX_ASSETS`."""

    max_body_mb: float = 64
    max_depth: int = 32
    max_assets: int = 2_000
    max_positions: int = 500_000
    max_obligors: int = 1_000_000
    max_measures: int = 100
    max_contributions: int = 200_000
    max_seconds: float = 3_600
    max_factors: int = 20_000  # assets and factors together, with loadings; `max_assets` holds for them without
    max_cash_flows: int = 5_000_000
    max_scenarios: int = 1_000
    max_days: int = 100_000  # rows of a history, or of a backtest's series

    @property
    def max_body_bytes(self) -> int:
        return int(self.max_body_mb * MEGABYTE)

    def describe(self, name: str) -> str:
        return f"the limit is {getattr(self, name):,.12g} (TAILGAUGE_{name.upper()})"

    def body_too_large(self) -> str:
        return f"The body is larger than the limit of {self.max_body_mb:g} MB (TAILGAUGE_MAX_BODY_MB): send less."

    def list_faults(self, name: str, length: int) -> Iterator[Fault]:
        pointer, limit = LIMITED_LISTS[name]
        if limit == "max_factors" and self.max_assets > self.max_factors:  # the list alone does not say which holds
            limit = "max_assets"
        if length > getattr(self, limit):
            yield Fault(pointer, f"{name} has too many entries, and {self.describe(limit)}: send fewer.")

    def faults(self, request: BaseRequest, body_bytes: int) -> Iterator[Fault]:
        if request.simulation.max_seconds > self.max_seconds:
            detail = f"max_seconds is {request.simulation.max_seconds:g} and {self.describe('max_seconds')}: lower it."
            yield Fault("/simulation/max_seconds", detail)
        if isinstance(request, BacktestRequest):
            yield from self._backtest_faults(request)
        elif isinstance(request, MarketRequest | CreditRequest):
            yield from self._tail_faults(request)
        elif isinstance(request, WhatIfRequest) and body_bytes > LARGEST_WHAT_IF:
            yield Fault("/trades", f"A what-if may take {LARGEST_WHAT_IF // MEGABYTE} MB at most: send fewer trades.")

    def _tail_faults(self, request: MarketRequest | CreditRequest) -> Iterator[Fault]:
        levels = len(request.measures.levels or ())
        if isinstance(request, MarketRequest):
            yield from self._market_faults(request, levels)
        else:
            yield from self.list_faults("obligors", len(request.obligors))
        yield from self.list_faults("thresholds", len(request.measures.thresholds or ()))
        yield from self.list_faults("levels", levels)
        if request.measures.contributions:
            groups = len(set(request.group_of_each()))
            what, mend = f"{groups:,} groups at {levels} levels", "give rows a shared group, or ask for fewer levels"
            yield from self._size_faults("/measures/contributions", what, groups * levels, "contributions", mend)

    def _market_faults(self, request: MarketRequest, levels: int) -> Iterator[Fault]:
        market, measures, factors = request.market, request.measures, len(request.market.all_factors)
        squared = not isinstance(market.correlation, Loadings) and market.correlation is not None
        yield from self._book_faults(market, request.positions, squared=squared and request.model_type != "historical")
        if isinstance(request.model, History):
            yield from self._day_faults("/model/moves", len(request.model.moves))
        if measures.tail_moves:
            what, mend = f"{factors:,} assets and factors at {levels} levels", "ask for fewer levels"
            yield from self._size_faults("/measures/tail_moves", what, factors * levels, "tail moves", mend)
        if scenarios := measures.scenarios:
            yield from self.list_faults("scenarios", len(scenarios))
            count = sum(each.others == "expected" for each in scenarios) * factors
            count += len(scenarios) * len(set(request.group_of_each()))
            what, mend = f"{len(scenarios):,} scenarios", "give rows a shared group, or send fewer scenarios"
            yield from self._size_faults("/measures/scenarios", what, count, "group losses and moves", mend)

    def _backtest_faults(self, request: BacktestRequest) -> Iterator[Fault]:
        days, levels, pointer = 0, len(request.measures.levels), "/measures/levels"
        yield from self.list_faults("levels", levels)
        if request.market and request.positions and request.history:
            days = len(request.history.moves)
            yield from self._book_faults(request.market, request.positions, squared=False)
            yield from self._day_faults("/history/moves", days)
        elif request.series:
            days, levels, pointer = len(request.series.losses), len(request.series.forecasts), "/series/forecasts"
            yield from self.list_faults("losses", days)
            yield from self.list_faults("forecasts", levels)
        what = f"{days:,} days at {levels} levels"
        yield from self._size_faults(pointer, what, days * levels, "forecasts", "ask for fewer levels")

    def _book_faults(self, market: Market, positions: list[Position], *, squared: bool) -> Iterator[Fault]:
        """A `squared` correlation takes a matrix of the assets and factors."""
        count = len(market.assets) + len(market.factors)
        if count > getattr(self, limit := "max_assets" if squared else "max_factors"):
            mend = "send fewer, or give the correlation as loadings" if squared else "send fewer"
            detail = f"There are {count:,} assets and factors, and {self.describe(limit)}: {mend}."
            yield Fault("/market/assets" if len(market.assets) >= len(market.factors) else "/market/factors", detail)
        yield from self.flow_faults("/positions", market, positions)
        yield from self.list_faults("positions", len(positions))

    def flow_faults(self, pointer: str, market: Market, positions: list[Position]) -> Iterator[Fault]:
        if market.curves and (flows := sum(_flow_count(p, market) for p in positions)) > self.max_cash_flows:
            detail = f"The book has about {flows:,.0f} cash flows, and {self.describe('max_cash_flows')}"
            yield Fault(pointer, f"{detail}: net some of them in a cashflows position.")

    def _day_faults(self, pointer: str, days: int) -> Iterator[Fault]:
        if days > self.max_days:
            yield Fault(pointer, f"There are {days:,} rows of moves, and {self.describe('max_days')}: send fewer.")

    def _size_faults(self, pointer: str, what: str, count: int, entries: str, mend: str) -> Iterator[Fault]:
        """For a part of the result that grows as a product."""
        if count > self.max_contributions:
            yield Fault(pointer, f"{what} make {count:,} {entries} and {self.describe('max_contributions')}: {mend}.")


def _flow_count(position: Position, market: Market) -> float:
    terms = position.__dict__
    if "maturity" not in terms:
        return len(terms.get("times", ()))
    undated = market.as_of is None and type(terms["maturity"]) is date  # a fault of its own
    return 0 if undated else 1 + terms["frequency"] * max(market.years_to(terms["maturity"]), 0)


DEFAULT_LIMITS = Limits()
