"""What a run reports."""

import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class Output(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Estimate(Output):
    value: float
    std_error: float
    ci: tuple[float, float] = Field(description="The confidence interval, low then high.")
    variance_reduction: float | None = Field(
        None, description="Crude Monte Carlo's variance with run.samples draws over this one's; null if either is zero."
    )


class Tail(Output):
    threshold: float
    probability: Estimate = Field(description="P(L > threshold), strictly.")
    conditional_excess: Estimate | None = Field(description="E[L | L > threshold]; null where that cannot happen.")


class Contribution(Output):
    group: str
    cvar: Estimate


class TailMove(Output):
    id: str
    type: str = Field(description="asset, implied_vol or rate.")
    move: Estimate = Field(description="The mean over the tail: absolute for a rate, and otherwise relative.")


class Risk(Output):
    level: float
    var: Estimate
    cvar: Estimate
    contributions: list[Contribution] | None = None
    tail_moves: list[TailMove] | None = None


class TradeRisk(Output):
    level: float
    var: Estimate = Field(description="Of the book with the trade.")
    cvar: Estimate
    var_change: Estimate = Field(description="From the job's own VaR.")
    cvar_change: Estimate


class TradeResult(Output):
    label: str | None
    risk: list[TradeRisk]


class PathEvent(Output):
    probability: Estimate
    terminal_mean: Estimate | None = Field(description="E[X_T | event]; null where the event cannot happen.")
    terminal_mean_square: Estimate | None = Field(description="E[X_T² | event].")


class CurvePoint(Output):
    loss: float
    probability: float = Field(description="P(L > loss).")
    ci: tuple[float, float]


class GroupLoss(Output):
    group: str
    loss: float


class ScenarioLoss(Output):
    name: str
    loss: float
    groups: list[GroupLoss]
    moves: dict[str, float] | None = Field(None, description="Of every asset and factor, if others is expected.")


class WorstDate(Output):
    date: datetime.date | None = Field(description="Null if the model has no dates.")
    row: int = Field(description="Its place in model.moves.")
    loss: float


class Statistic(Output):
    statistic: float
    p_value: float = Field(description="The chance of a value at least this extreme, if the model is right.")


class DailySeries(Output):
    """An entry for each day that was tested, oldest first."""

    dates: list[datetime.date] | None
    var: list[float]
    cvar: list[float] | None
    loss: list[float]
    exception: list[bool]


class Backtest(Output):
    level: float
    days: int = Field(description="Those tested. With a longer horizon, the periods, which do not overlap.")
    exceptions: int = Field(description="Days on which the loss was above the VaR.")
    expected_exceptions: float
    exception_dates: list[datetime.date] | None
    kupiec: Statistic = Field(description="Of the number of exceptions.")
    independence: Statistic = Field(description="Christoffersen's, of exceptions on consecutive days.")
    conditional_coverage: Statistic = Field(description="Christoffersen's, of both.")
    acerbi_szekely: Statistic | None = Field(description="Z2, of CVaR. Null without CVaRs that are above zero.")
    zone: Literal["green", "amber", "red"]
    passed: bool = Field(description="Whether no test rejects the forecasts.")
    verdict: str = Field(description="In plain words. Not meant for parsing.")
    series: DailySeries


class Run(Output):
    method: str
    samples: int = Field(description="Evaluations of the whole book's loss, tuning included.")
    seconds: float
    seed: int
    version: str
    confidence: float
    choice: str | None = Field(None, description="How the method sampled, in words. Not meant for parsing.")
    revaluation: str | None = Field(None, description="ladder or full, for a market book.")
    ladder_error: float | None = Field(
        None, description="The ladder's worst gap from full revaluation on tail scenarios, in the book's currency."
    )


class Notice(Output):
    """A warning."""

    code: str
    message: str


def percent(share: float) -> str:
    """A level or a confidence, with every digit that it was given."""
    return f"{100 * share:.12g}%"


def some_of(names: list[str]) -> str:
    """A few of many names, for a warning."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


class Findings(Output):
    """A result's numbers. Market and credit requests fill `tail`, `risk` and `curve`; path requests fill `event`."""

    tail: list[Tail] | None = None
    risk: list[Risk] | None = None
    event: PathEvent | None = None
    curve: list[CurvePoint] | None = None
    scenarios: list[ScenarioLoss] | None = None
    worst_dates: list[WorstDate] | None = Field(None, description="Of a historical model, the worst first.")
    backtest: list[Backtest] | None = None
    trades: list[TradeResult] | None = Field(None, description="Of a what-if, in the request's order.")
    present_value: float | None = Field(None, description="Today's value of a market book.")
    currency: str | None = Field(None, description="Of a market book's amounts, if its request names one.")
    expected_loss: float | None = Field(None, description="The mean loss of a credit book.")
    warnings: list[Notice] = Field(default_factory=list)


class Result(Findings):
    run: Run
