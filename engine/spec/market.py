"""A market request: a book, and how its risk factors move."""

from collections.abc import Iterator
from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from engine.spec.base import Entries, Fault, Part
from engine.spec.common import BaseRequest, Horizon, Measures, repeated_ids
from engine.spec.correlation import correlation_faults
from engine.spec.marginals import VarianceDof
from engine.spec.market_data import Market, References
from engine.spec.moves import HistoricalModel, Scenario, types_of
from engine.spec.positions import LONGEST_EXPIRY, Cash, CashFlows, OnAsset, OnCurve, Periodic, Position

MONTHS = 12


class BaseShockModel(Part):
    shocks: Literal["log", "additive"] = "log"
    price_cap: float | None = Field(
        None, gt=1, le=1e6, description="The multiple of spot at which a log shock stops: 100, or none under normal."
    )


class NormalModel(BaseShockModel):
    type: Literal["normal"] = "normal"


class StudentModel(BaseShockModel):
    type: Literal["student_t"]
    dof: VarianceDof


class CopulaModel(BaseShockModel):
    """A t copula with `dof`, a Gaussian one without."""

    type: Literal["copula"]
    dof: float | None = Field(None, ge=1, le=1e6)


SimulatedModel = NormalModel | StudentModel | CopulaModel


class MarketMeasures(Measures):
    """What to work out. With no thresholds, levels or scenarios, the levels are 0.975 and 0.99."""

    tail_moves: bool = Field(False, description="List each asset's and factor's mean move over each level's tail.")
    scenarios: Entries[Scenario] | None = Field(None, description="Stress tests. Alone, they run no simulation.")

    @property
    def asks_more(self) -> bool:
        return bool(self.scenarios)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.tail_moves and not self.levels:
            yield Fault("/measures/tail_moves", "Tail moves are means over a level's tail: give at least one level.")


class MarketRequest(BaseRequest):
    """The tail of the loss of a book of stocks, options, bonds, swaps, futures and cash."""

    kind: Literal["market"]
    horizon: Horizon
    market: Market
    model: Annotated[SimulatedModel | HistoricalModel, Field(discriminator="type")] = Field(default_factory=NormalModel)
    positions: Entries[Position] = Field(min_length=1)
    measures: MarketMeasures = Field(default_factory=MarketMeasures)

    @property
    def model_type(self) -> str:
        return self.model.type

    def group_of_each(self) -> list[str]:
        """The name under which each position's contribution is reported."""
        return [position.group or self._subject_of(position) for position in self.positions]

    def _subject_of(self, position: Position) -> str:
        if isinstance(position, Cash):
            return position.currency or self.market.currency or "cash"
        return position.asset if isinstance(position, OnAsset) else position.curve

    def faults(self) -> Iterator[Fault]:
        market, model, measures = self.market, self.model, self.measures
        yield from self.horizon.faults()
        yield from measures.faults()
        yield from book_faults(market, self.positions)
        types = types_of(market) if measures.scenarios else {}
        for i, scenario in enumerate(measures.scenarios or ()):
            yield from scenario.faults(f"/measures/scenarios/{i}", types)
        if isinstance(model, HistoricalModel):
            yield from model.faults("/model", market)
            return
        for i, factor in enumerate(factors := market.all_factors):
            if factor.marginal is not None and model.type != "copula":
                yield Fault(f"{market.pointer_to(i)}/marginal", 'A marginal needs the model {"type": "copula"}.')
        if model.price_cap is not None and model.shocks == "additive":
            yield Fault("/model/price_cap", "price_cap stops log shocks only. Leave it out, or set shocks to log.")
        conditions = any(scenario.others == "expected" for scenario in measures.scenarios or ())
        if measures.asks_for_a_tail or conditions or market.correlation is not None:
            yield from correlation_faults(market.correlation, len(factors), market.repair_correlation)


def book_faults(market: Market, positions: list[Position]) -> Iterator[Fault]:
    references = References(market)
    yield from references.faults()
    yield from position_faults("/positions", positions, market, references)


def position_faults(pointer: str, positions: list[Position], market: Market, references: References) -> Iterator[Fault]:
    fields, assets = [position.__dict__ for position in positions], references.assets  # twice as fast as attributes
    yield from repeated_ids([terms["id"] for terms in fields], f"{pointer}/{{}}".format)
    for i, terms in enumerate(fields):
        if terms.get("asset") not in assets or type(terms.get("expiry")) is date:
            yield from _faults_of_one(f"{pointer}/{i}", positions[i], market, references)


def _faults_of_one(pointer: str, position: Position, market: Market, references: References) -> Iterator[Fault]:
    if isinstance(position, OnAsset):
        yield from references.asset(f"{pointer}/asset", position.asset)
        yield from _date_faults(f"{pointer}/expiry", getattr(position, "expiry", 0.0), market)
    elif isinstance(position, OnCurve):
        yield from references.curve(f"{pointer}/curve", position.curve)
    else:
        yield from references.currency(f"{pointer}/currency", position.currency)
    if isinstance(position, CashFlows):
        for j, time in enumerate(position.times):
            yield from _date_faults(f"{pointer}/times/{j}", time, market)
    elif isinstance(position, Periodic) and type(position.maturity) is date:
        yield from _date_faults(f"{pointer}/maturity", position.maturity, market)
        if MONTHS % position.frequency:
            yield Fault(f"{pointer}/frequency", "Dated coupons step back by whole months: use 1, 2, 3, 4, 6 or 12.")


def _date_faults(pointer: str, time: float | date, market: Market) -> Iterator[Fault]:
    if not isinstance(time, date):
        return
    if market.as_of is None:
        yield Fault(pointer, "A date needs market.as_of. Give that, or the time in years.")
    elif (years := market.years_to(time)) < 0:
        yield Fault(pointer, f"It expired on {time}, before market.as_of ({market.as_of}): remove it.")
    elif years > LONGEST_EXPIRY:
        yield Fault(pointer, f"The date must be within {LONGEST_EXPIRY:g} years of market.as_of.")
