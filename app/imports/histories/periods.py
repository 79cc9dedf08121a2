"""The days of a history that a model, a backtest or a replay uses."""

from datetime import date
from typing import Any

import numpy as np

from app.imports.histories.factors import Factors
from app.imports.histories.history import History
from app.imports.report import Report, listed, quoted, refuse


def dates_of(text: str, option: str) -> tuple[np.datetime64, np.datetime64]:
    """`FIRST:LAST`, either of which may be left out."""
    try:
        first, last = text.split(":")
        ends = date.fromisoformat(first.strip() or "1900-01-01"), date.fromisoformat(last.strip() or "2200-12-31")
    except ValueError:
        ends = date.max, date.min
    if ends[0] >= ends[1]:
        refuse(f"The option {option} takes two dates in order, as in 2020-02-19:2020-03-23, not {quoted(text)}.")
    return np.datetime64(ends[0]), np.datetime64(ends[1])


def chosen_days(history: History, period: str | None, window: int | None, report: Report) -> History:
    """The last `window` returns of the period."""
    if period:
        first, last = dates_of(period, "period")
        if (within := (history.dates >= first) & (history.dates <= last)).sum() < 3:
            refuse(f"The option period holds {within.sum()} dates. The histories share {_span(history)}.")
        history = history.on(within)
    if window and window >= len(history.dates):
        report.warn(
            "short_window", f"The histories share only {len(history.dates) - 1:,} returns, all of which were used."
        )
    return history.on(slice(-window - 1, None)) if window else history


def without_gaps(history: History, report: Report) -> History:
    """A scenario needs every series. So the days start when the last one does, and a gap keeps the level before it."""
    start = int((starts := history.known.argmax(axis=0)).max())
    if start:
        late = listed((history.names[j] for j in np.flatnonzero(starts == start)), 5)
        report.warn(
            "dates_dropped", f"The {start:,} dates before {history.dates[start]} were dropped: {late} had not begun."
        )
    if gapped := history.on(slice(start, None)).gaps():
        report.warn("missing_prices", f"Prices are missing for {listed(gapped)}. Each was taken as the one before it.")
    return history.carried().on(slice(start, None))


def replay(factors: Factors, text: str, report: Report) -> dict[str, Any]:
    """A scenario of every series' move from the close of one date to that of another."""
    history, ends = factors.history.carried(), np.array(dates_of(text, "replay"))
    rows = history.dates.searchsorted(ends, "right") - 1
    if rows[0] < 0 or ends[1] > history.dates[-1] or rows[0] == rows[1]:
        refuse(f"The option replay names {quoted(text)}, but the histories share {_span(history)}.")
    if lacking := [history.names[j] for j in np.flatnonzero(~history.known[rows[0]])]:
        refuse(f"The option replay starts on {ends[0]}, before the history of {listed(lacking)} does.")
    name = " to ".join(map(str, history.dates[rows]))
    if (history.dates[rows] != ends).any():
        report.warn("replay_dates", f"The histories lack a date of {quoted(text)}, so the replay runs from {name}.")
    moves = factors.quoted_moves(np.log(history.levels[rows[1]] / history.levels[rows[0]]))
    return {"name": name, "moves": dict(zip(history.names, moves.tolist(), strict=True))}


def _span(history: History) -> str:
    return f"{history.dates[0]} to {history.dates[-1]}"
