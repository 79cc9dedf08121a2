"""A backtest request: a book and a history to forecast along, or forecasts that the caller has made."""

from collections.abc import Iterator
from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from engine.spec.base import Entries, Fault, Part, one_for_each
from engine.spec.common import BaseRequest, Horizon, Level, Simulation
from engine.spec.market import book_faults
from engine.spec.market_data import Market
from engine.spec.moves import History, Overlap, order_faults
from engine.spec.positions import Position

FEWEST_RETURNS = 20  # from which a model is fitted
RISKMETRICS_DECAY = 0.94  # of daily weights (J.P. Morgan and Reuters 1996)
# An error of this size in a VaR, as often up as down, changes the rate of exceptions by under a part in a thousand.
DAILY_RELATIVE_ERROR = 0.02

ModelName = Literal["normal", "student_t", "copula", "historical"]
Weighting = Literal["sample", "ewma"]
Decay = Annotated[float, Field(ge=0.5, lt=1)]
Losses = Annotated[Entries[Annotated[float, Field(ge=-1e50, le=1e50)]], Field(min_length=1)]


class ModelChoice(Part):
    """Which model to fit to a history, and how. The default is filtered historical simulation."""

    type: ModelName = "historical"
    volatility: Weighting = Field("ewma", description="ewma weighs recent days more, and filters a history.")
    decay: Decay = Field(RISKMETRICS_DECAY, description="Of the ewma weights, a day.")
    age_decay: Decay | None = Field(None, description="Of historical scenarios' weights, a day. Equal when absent.")


class Forecast(Part):
    level: Level
    var: Losses
    cvar: Losses | None = None


class Series(Part):
    """Each day's loss, beside what was forecast for it. A profit is a negative loss."""

    losses: Losses
    forecasts: Entries[Forecast] = Field(min_length=1)
    dates: Entries[date] | None = None
    overlap: Overlap = Field(1, description="If each loss spans so many rows, only one row in so many is tested.")

    def faults(self) -> Iterator[Fault]:
        yield from one_for_each("/series", "losses", len(self.losses), dates=self.dates)
        yield from order_faults("/series", self.dates)
        for i, each in enumerate(self.forecasts):
            pointer = f"/series/forecasts/{i}"
            yield from one_for_each(pointer, "losses", len(self.losses), var=each.var, cvar=each.cvar)
            below = (j for j, (var, cvar) in enumerate(zip(each.var, each.cvar or (), strict=False)) if cvar < var)
            if (day := next(below, None)) is not None:
                detail = "A CVaR cannot be below its VaR. Write both as losses, so that a larger number is worse."
                yield Fault(f"{pointer}/cvar/{day}", detail)


class BacktestMeasures(Part):
    confidence: Level = Field(0.95, description="A test rejects at one less this.")
    levels: Entries[Level] = Field(default_factory=lambda: [0.975, 0.99], min_length=1)


class BacktestSimulation(Simulation):
    """`relative_error` (0.02) or `samples` is for each day's forecast, and `max_seconds` for the whole job."""

    # A day cannot be cancelled half way, so these keep it short.
    relative_error: float | None = Field(None, ge=0.002, le=0.5)
    samples: int | None = Field(None, ge=1_000, le=1_000_000)
    max_seconds: float = Field(3_600, gt=0, description="Only the days done by then are tested.")

    def model_post_init(self, context: object) -> None:
        if self.samples is None and self.relative_error is None:
            self.relative_error = DAILY_RELATIVE_ERROR


class BacktestRequest(BaseRequest):
    """How often a book's VaR would have been exceeded. Give `market`, `positions` and `history`, or else `series`."""

    kind: Literal["backtest"]
    horizon: Horizon = Field(default_factory=lambda: Horizon(days=1), description="Each row of the history is a day.")
    market: Market | None = None
    positions: Annotated[Entries[Position], Field(min_length=1)] | None = None
    history: History | None = None
    window: int = Field(500, ge=FEWEST_RETURNS, le=10**7, description="The days before each forecast that it may see.")
    model: ModelChoice = Field(default_factory=ModelChoice)
    measures: BacktestMeasures = Field(default_factory=BacktestMeasures)
    series: Series | None = None
    simulation: BacktestSimulation = Field(default_factory=BacktestSimulation)

    @property
    def model_type(self) -> str:
        return self.model.type

    def faults(self) -> Iterator[Fault]:
        if self.series:
            if beside := [name for name in ("market", "positions", "history") if getattr(self, name)]:
                yield Fault(f"/{beside[0]}", "A series brings its own forecasts: leave out either it or the book.")
            yield from self.series.faults()
            return
        if not (self.market and self.positions and self.history):
            missing = next(name for name in ("market", "positions", "history") if getattr(self, name) is None)
            yield Fault(f"/{missing}", f"{missing} is required: add it, or give a series of your own forecasts.")
            return
        yield from self.horizon.faults()
        yield from book_faults(self.market, self.positions)
        yield from self.history.faults("/history", self.market, may_vanish=False)
        yield from order_faults("/history", self.history.dates)
        days, rows = self.horizon.days, len(self.history.moves)
        if days != int(days):
            yield Fault("/horizon/days", "A backtest's horizon is a whole number of the history's days.")
        elif rows < self.window + days:
            detail = f"The history has {rows:,} days, and a window of {self.window:,} leaves too few to test."
            yield Fault("/window", f"{detail} Shorten it, or give a longer history.")
        if self.model.age_decay is not None and self.model.type != "historical":
            yield Fault("/model/age_decay", "Only historical scenarios have age weights: leave it out.")
