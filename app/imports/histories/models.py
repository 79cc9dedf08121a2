"""The parts of a request that the histories give: a horizon, volatilities, and a model or a backtest's history."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.imports.histories.calendar import TRADING_DAYS, is_daily
from app.imports.histories.factors import Factors
from app.imports.histories.fit import checked_returns, fitted, with_enough_prices, yearly
from app.imports.histories.history import History
from app.imports.histories.periods import chosen_days, replay, without_gaps
from app.imports.options import MarketOptions
from app.imports.report import Report, refuse
from app.imports.summary import Days
from engine.fitting.returns import ewma_variance, sample_variance
from engine.fitting.scenarios import age_weights, historical_scenarios
from engine.spec.backtest import ModelChoice

_USUAL_DAYS = {"market": 10, "backtest": 1}


@dataclass
class Modelled:
    parts: dict[str, Any]  # of the request
    days: Days
    terms: list[dict[str, Any]]  # of each asset and factor: its vol, and perhaps its marginal
    market: dict[str, Any] = field(default_factory=dict)


def model_choice(options: MarketOptions) -> ModelChoice:
    is_backtest = options.kind == "backtest"
    model = options.model or ("historical" if is_backtest else "normal")
    if options.age_decay and model != "historical":
        refuse("The option age_decay weighs historical scenarios: set the option model to historical.")
    volatility = options.volatility or ("ewma" if is_backtest else "sample")
    return ModelChoice(type=model, volatility=volatility, decay=options.decay, age_decay=options.age_decay)


def modelled(factors: Factors, options: MarketOptions, report: Report) -> Modelled:
    choice, per_year, is_backtest = model_choice(options), options.periods_per_year, options.kind == "backtest"
    history = chosen_days(factors.history, options.period, None if is_backtest else options.window, report)
    history = with_enough_prices(history, choice.type, True, report)
    if is_backtest or choice.type == "historical":
        history = with_enough_prices(without_gaps(history, report), choice.type, True, report)
    returns = checked_returns(history, per_year, len(factors.assets), report)
    days = options.days or _USUAL_DAYS[options.kind]
    # A day of the horizon is a row of a daily history, however many of those a year has.
    days_per_year = per_year if per_year and (is_backtest or is_daily(history)) else TRADING_DAYS
    periods = days * (per_year or TRADING_DAYS) / days_per_year
    parts: dict[str, Any] = {"kind": options.kind, "horizon": {"days": days}}
    parts["horizon"] |= {"days_per_year": days_per_year} if days_per_year != TRADING_DAYS else {}
    if options.replay:
        if is_backtest:
            refuse("The option replay makes a scenario, which a backtest does not take.")
        parts["measures"] = {"scenarios": [replay(factors, text, report) for text in options.replay]}
    used = _days(history, factors)
    if not is_backtest and choice.type != "historical":
        fit = fitted(returns, history.names, choice, periods, per_year, report)
        terms: list[dict[str, Any]] = [{"vol": vol} for vol in fit.vols]
        for each, marginal in zip(terms, fit.marginals, strict=False):
            each["marginal"] = marginal
        return Modelled(
            parts | {"model": fit.model}, used, terms, {"correlation": fit.correlation()} if len(terms) > 1 else {}
        )
    if is_backtest:
        parts |= {"history": _moves(factors, history, returns.values), "model": choice.model_dump(exclude_none=True)}
        parts |= {"window": options.window} if options.window else {}
    else:
        parts["model"] = _historical(factors, history, returns.values, choice, periods, report)
    is_weighted = choice.volatility == "ewma" and not is_backtest
    variances = ewma_variance(returns.values, choice.decay) if is_weighted else sample_variance(returns.values)
    return Modelled(parts, used, [{"vol": vol} for vol in yearly(np.sqrt(variances), history.names, per_year)])


def _days(history: History, factors: Factors) -> Days:
    series = Counter(factors.factors.get(name, {}).get("type", "asset") for name in history.names)
    return Days(
        first=history.dates[0].item(), last=history.dates[-1].item(), returns=len(history.dates) - 1, series=series
    )


def _moves(factors: Factors, history: History, log_moves: np.ndarray) -> dict[str, Any]:
    dates = history.dates[-len(log_moves) :].astype(str).tolist()
    return {"ids": history.names, "dates": dates, "moves": factors.quoted_moves(log_moves).tolist()}


def _historical(
    factors: Factors, history: History, returns: np.ndarray, choice: ModelChoice, periods: float, report: Report
) -> dict[str, Any]:
    scenarios = historical_scenarios(returns, periods, choice.decay if choice.volatility == "ewma" else None)
    if scenarios.overlap < int(periods):
        message = f"The history is too short for moves over {periods:g} periods, so those over {scenarios.overlap}"
        report.warn("horizon_scaled", f"{message} were scaled by the square root of time.")
    model = {"type": "historical", "overlap": scenarios.overlap} | _moves(factors, history, scenarios.values)
    if choice.age_decay:
        model["weights"] = age_weights(len(scenarios.values), choice.age_decay).tolist()
    return model
