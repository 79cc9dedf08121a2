"""From lined-up histories to a model, with warnings about what was odd in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.imports.histories.calendar import TRADING_DAYS, clock
from app.imports.histories.history import History
from app.imports.report import Report, listed, quoted, refuse
from engine.fitting.model import Dependence, FittedModel, fit_model
from engine.fitting.returns import Floats, LogReturns, log_returns
from engine.fitting.tails import FEWEST_DOF
from engine.spec.backtest import FEWEST_RETURNS, ModelChoice
from engine.spec.positions import LARGEST_VOL

_SHORT_HISTORY = 120
_LONGEST_NAME = 200
# A move looks like a split if it is beyond both: a little under three for two, and so many typical moves.
_SPLIT, _TYPICAL_MOVES = 0.38, 12


@dataclass(frozen=True)
class Fit:
    vols: list[float]  # a year
    marginals: list[dict[str, Any]]  # a copula's
    model: dict[str, Any]
    dependence: Dependence

    def correlation(self, *, as_matrix: bool = False) -> Any:
        if (loadings := self.dependence.loadings) is None:
            return np.asarray(self.dependence.matrix).round(8).tolist()
        if as_matrix:
            return np.where(np.eye(len(loadings)), 1, loadings @ loadings.T).round(8).tolist()
        return {"loadings": (np.trunc(loadings * 1e8) / 1e8).tolist()}


def with_enough_prices(history: History, model: str, needed_all: bool, report: Report) -> History:
    counts = history.known.sum(axis=0) - 1
    least = 2 if model in ("normal", "historical") else FEWEST_RETURNS
    needed = max(least, min(FEWEST_RETURNS, counts.max() // 2))
    if short := [name for name, count in zip(history.names, counts, strict=True) if count < needed]:
        if len(short) == len(counts) or needed_all:
            refuse(f"The {model} model needs at least {needed + 1} prices of an asset. Too few: {listed(short)}.")
        report.warn("assets_dropped", f"Assets with fewer than {needed + 1} prices were dropped: {listed(short)}.")
    if thin := [history.names[j] for j in np.flatnonzero((counts >= needed) & (counts < _SHORT_HISTORY))]:
        report.warn("short_history", f"With fewer than {_SHORT_HISTORY} returns, the fit is rough for: {listed(thin)}.")
    history = history.of([name for name, count in zip(history.names, counts, strict=True) if count >= needed])
    return history.on(history.known.any(axis=1))


def checked_returns(history: History, periods_per_year: float | None, assets: int, report: Report) -> LogReturns:
    """The first `assets` series are prices."""
    returns, names = log_returns(history.levels, clock(history, periods_per_year, report)), history.names
    if gapped := history.gaps():
        report.warn(
            "missing_prices",
            f"Prices are missing for {listed(gapped)}. A return across a gap was scaled to one period, and each "
            "correlation uses the days that its two assets share.",
        )
    sizes = np.abs(returns.values[:, :assets])
    if flat := [names[j] for j in np.flatnonzero(np.nanmax(sizes, axis=0) == 0)]:
        report.warn("constant_prices", f"The price never moves, so the volatility is 0, for: {listed(flat)}.")
    if len(jumps := np.argwhere(sizes > np.maximum(_SPLIT, _TYPICAL_MOVES * np.nanmedian(sizes, axis=0)))):
        shown = listed((f"{names[j]} on {history.dates[i + 1]}" for i, j in jumps), 5)
        report.warn("price_jumps", f"These moves look like splits or slips, and were kept in the fit: {shown}.")
    return returns


def warn_of_stale_spots(history: History, report: Report) -> None:
    if stale := [history.names[j] for j in np.flatnonzero(~history.known[-1])]:
        message = f"With no price on {history.dates[-1]}, the spot is an earlier one for: {listed(stale)}."
        report.warn("stale_spot", message)


def yearly(deviations: Floats, names: list[str], periods_per_year: float | None) -> list[float]:
    vols = deviations * np.sqrt(periods_per_year or TRADING_DAYS)
    for name, vol in zip(names, vols, strict=True):
        if vol > LARGEST_VOL:
            refuse(f"{quoted(name)} would have a volatility of {vol:.0%}. Are its numbers prices, all in one unit?")
        if len(name) > _LONGEST_NAME:
            refuse(f"The name {quoted(name)} is longer than {_LONGEST_NAME} characters.")
    return vols.round(10).tolist()


def fitted(
    returns: LogReturns, names: list[str], choice: ModelChoice, periods: float, per_year: float | None, report: Report
) -> Fit:
    """`periods` make the horizon."""
    found = fit_model(returns, choice, periods)
    _warn_of_dependence(found.dependence, names, len(returns.values), report)
    _warn_of_tails(found, names, choice, report)
    marginals = [
        {"type": "student_t", "dof": round(dof, 2)} if dof else {"type": "normal"} for dof in found.marginal_dofs or ()
    ]
    model = {"type": choice.type} | ({"dof": round(found.dof, 2)} if found.dof else {})
    return Fit(yearly(found.deviations, names, per_year), marginals, model, found.dependence)


def _warn_of_dependence(found: Dependence, names: list[str], days: int, report: Report) -> None:
    def pairs(which: NDArray[np.bool_]) -> str:
        return listed((f"{names[i]} and {names[j]}" for i, j in np.argwhere(np.triu(which, 1))), 5)

    if found.loadings is not None:
        message = f"{days:,} returns cannot fix the correlations of {len(names):,} assets, so they come from"
        report.warn(
            "correlation_shrunk", f"{message} the principal components ({found.loadings.shape[1]}) that stand out."
        )
    if found.thin is not None and found.thin.any():
        message = f"Pairs that share too few days got the correlation {found.mean:.2f}: {pairs(found.thin)}."
        report.warn("correlation_filled", message)
    if found.matrix is not None and days >= FEWEST_RETURNS and np.triu(twins := found.matrix > 1 - 1e-9, 1).any():
        report.warn("identical_series", f"These move as one, and were both kept: {pairs(twins)}.")
    if found.repair > 1e-6:
        message = "The pairs' correlations did not form a valid matrix. "
        message += f"Mending it moved none by more than {found.repair:.2g}."
        if not found.nearest:
            message += " The search for the nearest valid matrix did not converge, so a nearer one may exist."
        report.warn("correlation_repaired", message)


def _warn_of_tails(found: FittedModel, names: list[str], choice: ModelChoice, report: Report) -> None:
    if choice.type == "copula" and not found.dof and len(names) > 1:
        report.warn("gaussian_copula", "The assets show no tendency to jump together, so the copula is Gaussian.")
    dofs = (
        {"the assets together": found.dof}
        if choice.type == "student_t"
        else dict(zip(names, found.marginal_dofs or (), strict=False))
    )
    if heaviest := [name for name, dof in dofs.items() if dof and dof <= FEWEST_DOF + 1e-9]:
        message = f"The degrees of freedom stopped at their floor of {FEWEST_DOF:g} for {listed(heaviest)}."
        report.warn("dof_at_floor", f"{message} Look for stale or wrong prices.")
