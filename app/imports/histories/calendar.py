"""Which dates and prices of a history are real, and how much time passes between them."""

from functools import reduce

import numpy as np

from app.imports.histories.history import History
from app.imports.report import Report, listed, quoted, refuse
from engine.fitting.returns import Floats

TRADING_DAYS = 252
# A run of so many unchanged prices is padding, in a series that otherwise moves on more than the second share of days:
# by chance, under one day in 3,000 would start one.
_PADDED_RUN, _LIVELY = 5, 0.8
_LONGEST_DAILY_GAP, _LONGEST_HOLIDAY = 4, 7  # calendar days
_SAME_PRICE = 1e-3  # two files' figures for one series and date may differ by their rounding


def trading_days(history: History, report: Report) -> History:
    priced = history.known
    if empty := int((~priced.any(axis=1)).sum()):
        report.warn("dates_dropped", f"Dates with no price at all ({empty:,}) were taken for holidays.")
    kept, weekend = priced.any(axis=1), ~np.is_busday(history.dates)
    rests = priced.any(axis=0) & ~priced[weekend].any(axis=0)
    if (kept & weekend).any() and rests.any():
        report.warn("dates_dropped", "Weekends were dropped, because only some of the assets have prices then.")
        kept &= ~weekend
    return _without_filled_days(history.on(kept), report)


def _without_filled_days(history: History, report: Report) -> History:
    """Some exports carry the last price over weekends and holidays. Those returns of zero would lower the fit."""
    steps = np.diff(history.levels, axis=0, prepend=np.nan)
    moves = np.abs(steps) > 0
    weekend = ~np.is_busday(history.dates)
    # A weekday counts only if assets that move on nearly all other weekdays stood still together.
    lively = moves[~weekend].sum(axis=0) > 0.9 * (~weekend).sum()
    filled = ~moves.any(axis=1) & ((steps[:, lively] == 0).sum(axis=1) >= 3)
    rests = (steps[weekend] == 0).sum(axis=0) >= 2
    if (rests & ~moves[weekend].any(axis=0) & moves.any(axis=0)).any():
        filled |= weekend
    if filled.any():
        message = f"Dates whose prices were carried over from the day before ({filled.sum():,}) were dropped."
        report.warn("dates_dropped", message)
    return history.on(~filled)


def without_padding(history: History, report: Report) -> History:
    """Exports repeat a price before a listing, through a suspension and after a delisting."""
    levels, padded = history.levels.copy(), []
    for name, prices in zip(history.names, levels.T, strict=True):
        still = np.diff(prices[rows := np.flatnonzero(~np.isnan(prices))]) == 0
        starts, ends = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2).T
        long = ends - starts >= _PADDED_RUN
        count = int((ends - starts)[long].sum())
        if count and (moves := np.sum(~still)) > max(_LIVELY * (len(still) - count), 2):
            for start, end in zip(starts[long], ends[long], strict=True):
                prices[rows[start + 1 : end + 1] if start else rows[:end]] = np.nan
            padded.append(f"{name} ({count:,} days of {moves + np.sum(still):,})")
    if padded:
        report.warn("padded_prices", f"Long runs of one price were taken for missing prices: {listed(padded)}.")
    return History(history.dates, history.names, levels)


def joined(first: History, second: History) -> History:
    """Two files that share series, such as one for each year."""
    dates, names = np.union1d(first.dates, second.dates), list(dict.fromkeys(first.names + second.names))
    levels, index = np.full((len(dates), len(names)), np.nan), {name: j for j, name in enumerate(names)}
    for part in (first, second):
        cells = np.ix_(dates.searchsorted(part.dates), np.array([index[name] for name in part.names]))
        for i, j in np.argwhere(np.abs(levels[cells] - part.levels) > _SAME_PRICE * np.abs(part.levels))[:1]:
            refuse(f"An earlier file has another figure for {quoted(part.names[j])} on {part.dates[i]}. Keep one.")
        levels[cells] = np.where(np.isnan(levels[cells]), part.levels, levels[cells])
    return History(dates, names, levels)


def lined_up(parts: list[tuple[Report, History]]) -> History:
    """On the dates that all files have. A move across a date that one lacks stays whole, in every series."""
    dates = reduce(np.intersect1d, (history.dates for _, history in parts))
    if len(dates) < 3 and len(parts) > 1:
        spans = (f"{report.source} has {history.dates[0]} to {history.dates[-1]}" for report, history in parts)
        refuse(f"The histories share only {len(dates)} dates: {listed(spans)}.")
    for report, history in parts:
        if len(lost := np.setdiff1d(history.dates, dates)):
            before, after = int(np.sum(lost < dates[0])), int(np.sum(lost > dates[-1]))
            between = lost[before : len(lost) - after]
            counts = [f"{before:,} before {dates[0]}"] * bool(before) + [f"{after:,} after {dates[-1]}"] * bool(after)
            counts += [f"{len(between):,} between, such as {between[-1]}"] if len(between) else []
            report.warn("dates_dropped", f"Dates that another history lacks were dropped: {'; '.join(counts)}.")
    levels = np.column_stack([history.levels[np.isin(history.dates, dates)] for _, history in parts])
    return History(dates, [name for _, history in parts for name in history.names], levels)


def is_daily(history: History) -> bool:
    return float(np.median(np.diff(history.dates).astype(float))) <= _LONGEST_DAILY_GAP


def clock(history: History, periods_per_year: float | None, report: Report) -> Floats:
    """Each date's time in periods. A weekend or holiday adds none; a hole in the file adds the days that it hides."""
    gaps = np.diff(history.dates).astype(float)
    usual = float(np.median(gaps))
    if not is_daily(history) and periods_per_year is None:
        refuse(
            f"The dates are typically {usual:g} days apart, so these are not daily prices. Set the option "
            "periods_per_year (52 for weekly, 12 for monthly), or date_order if the dates were misread."
        )
    if usual == 1 and periods_per_year is None and np.mean(~np.is_busday(history.dates)) > 0.25:
        advice = (
            "To count calendar days, set the option periods_per_year to 365, and the horizon's days_per_year with it."
        )
        report.warn("weekend_prices", f"Prices move seven days a week, but a year was taken as 252 days. {advice}")
    holes = gaps > max(_LONGEST_HOLIDAY, 2 * usual)
    if holes.any():
        after = listed(history.dates[:-1][holes], 5)
        report.warn("gaps", f"The dates jump after {after}. Each return across a jump was scaled to one period.")
    hidden = np.maximum(gaps * (periods_per_year or TRADING_DAYS) / 365.25, 1)
    return np.concatenate([[0], np.cumsum(np.where(holes, hidden, 1))])
