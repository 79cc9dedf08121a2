"""The one figure of a result that a list of jobs shows."""

from typing import Literal

from pydantic import BaseModel, Field

from engine.spec import Estimate, Result
from engine.spec.result import percent

Measure = Literal["var", "probability", "scenario_loss", "exceptions", "var_change"]


class Headline(BaseModel):
    measure: Measure
    name: str = Field(description="In words. Not meant for parsing.")
    value: float
    ci: tuple[float, float] | None = None
    currency: str | None = Field(None, description="Of an amount, if the request names one.")


def headline_of(result: Result) -> Headline | None:
    """The highest level's figure, or else the first threshold's or the worst scenario's."""

    def of(measure: Measure, name: str, estimate: Estimate) -> Headline:
        currency = None if measure == "probability" else result.currency
        return Headline(measure=measure, name=name, value=estimate.value, ci=estimate.ci, currency=currency)

    if result.risk:
        risk = max(result.risk, key=lambda each: each.level)
        return of("var", f"VaR {percent(risk.level)}", risk.var)
    if result.trades:
        first = max(result.trades[0].risk, key=lambda each: each.level)
        which = ", first trade" if len(result.trades) > 1 else ""
        return of("var_change", f"Change in VaR {percent(first.level)}{which}", first.var_change)
    if result.tail:
        return of("probability", f"Chance of a loss above {result.tail[0].threshold:,.10g}", result.tail[0].probability)
    if result.event:
        return of("probability", "Chance of the event", result.event.probability)
    if result.scenarios:
        worst = max(each.loss for each in result.scenarios)
        return Headline(measure="scenario_loss", name="Worst stress loss", value=worst, currency=result.currency)
    if result.backtest:
        test = max(result.backtest, key=lambda each: each.level)
        return Headline(
            measure="exceptions", name=f"Exceptions at {percent(test.level)}, {test.zone}", value=test.exceptions
        )
    return None
