"""A history from a file: a column for each series (wide), or a row for each date and series (long)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.imports.files.book import one_spelling
from app.imports.files.dates import is_date, may_be_next_midnight, read_dates
from app.imports.files.decoding import plain
from app.imports.files.fields import Fields, rate_unit
from app.imports.files.numbers import Numbers
from app.imports.files.sheet import MOST_CELLS, open_sheets
from app.imports.files.table import Column, Table, is_missing
from app.imports.histories import layout
from app.imports.histories.history import Dates, History
from app.imports.histories.layout import Series
from app.imports.options import FileOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.spellings import SPELLINGS
from engine.fitting.returns import Floats
from engine.spec import Limits

_LEAST_LEVEL, _MOST_LEVEL = 1e-12, 1e15
_MANY_NEGATIVE = 0.1  # of a column: those are no slips


@dataclass(frozen=True)
class Wanted:
    """What a file should hold."""

    choose: Callable[[list[str]], dict[str, str]]  # of its series' names, those to read by plain name, with their ids
    lone_name: str  # of a file's only series, if its header is just `Close`
    most: int
    is_signed: bool = False  # as yields and returns are, which may be zero too
    is_rate: bool = False  # its cells may be in per cent
    unit: str | None = None  # of plain cells


class _Cells(NamedTuple):
    """One series' cells, with the place of each among the file's rows."""

    name: str
    places: NDArray[np.intp]
    column: Column
    close: Column | None


def read_history(data: bytes, options: FileOptions, wanted: Wanted, limits: Limits, report: Report) -> History:
    headers = layout.HEADERS | ({"price": SPELLINGS["series"]["returns"]} if wanted.is_signed else {})
    fields = Fields(headers, options.column)
    table = layout.open_table(open_sheets(data, options.encoding, limits, report), options.table, report)
    places = fields.locate(table.names, lambda field, i: field != "date" or any(map(is_date, table.first_cells(i))))
    date_at = places.setdefault("date", (table.head and layout.date_column(table.head[0])) or 0)
    if "price" not in places or "price" in fields.mapped or not layout.is_adjusted(table.names[places["price"]]):
        places.pop("close", None)
    is_long = "ticker" in places and "price" in places
    series = [] if is_long else _series(table, places, wanted, "price" in fields.mapped, report)
    used = [*places.values()] if is_long else [date_at, *(i for each in series for i in each[1:] if i is not None)]
    columns = table.read(used, MOST_CELLS, ragged=False)
    table.warn_of_ignored(used if "price" in places else _not_chosen(table, used))
    columns = _without_totals(columns, date_at, table, report)
    days = _days(columns[date_at], options, report)
    numeric = [column for i, column in columns.items() if i not in (date_at, places.get("ticker"))]
    everywhere = np.arange(len(days))
    cells = (
        list(_by_ticker(columns, places, wanted, report))
        if is_long
        else [_Cells(name, everywhere, columns[i], None if j is None else columns[j]) for name, i, j in series]
    )
    stamps = np.array(list(map(may_be_next_midnight, columns[date_at].cells)))
    return _Assembly(Numbers(table, numeric, options.decimal, report), wanted, report).of(cells, days, stamps)


def _not_chosen(table: Table, used: list[int]) -> list[int]:
    """Beside those that were read, the columns of series that were not asked for."""
    return [*used, *(i for i in range(len(table.names)) if layout.holds_prices(table, i))]


def _series(table: Table, places: dict[str, int], wanted: Wanted, is_mapped: bool, report: Report) -> list[Series]:
    layout.check_other_dates(table, places["date"], report)
    if (price := places.get("price")) is None:
        series = layout.wide_series(table, places["date"])
    else:
        if not is_mapped:
            layout.check_one_asset(table, [i for i in range(len(table.names)) if i not in (places["date"], price)])
        message = (
            f"Column {quoted(table.names[price])} was taken as the price of one asset, {quoted(wanted.lone_name)}."
        )
        report.warn("single_asset", message + " The option asset names it." * (wanted.lone_name == "asset"))
        series = [Series(wanted.lone_name, price, places.get("close"))]
    if not series:
        refuse(f"No column holds prices. The headers are: {listed(table.names, 30)}.")
    chosen = _chosen([each.name for each in series], wanted)
    order = {name: rank for rank, name in enumerate(chosen)}
    kept = sorted((each for each in series if plain(each.name) in chosen), key=lambda each: order[plain(each.name)])
    return [each._replace(name=chosen[plain(each.name)]) for each in kept]


def _chosen(names: list[str], wanted: Wanted) -> dict[str, str]:
    if len(chosen := wanted.choose(names)) > wanted.most:
        refuse(f"The file has {len(chosen):,} assets; the limit is {wanted.most:,}. The option asset picks some.")
    return chosen


def _by_ticker(columns: dict[int, Column], places: dict[str, int], wanted: Wanted, report: Report) -> Iterator[_Cells]:
    tickers = columns[places["ticker"]]
    for row, cell in tickers:
        if not cell:
            report.fault(row, tickers.name, "the ticker is missing.")
    report.check()
    rows: dict[str, list[int]] = {}
    for i, ticker in enumerate(one_spelling(tickers, report)):
        rows.setdefault(ticker, []).append(i)
    spelled = {plain(name): name for name in rows}
    for name, own in _chosen(list(rows), wanted).items():
        at = rows[spelled[name]]
        close = columns[places["close"]].at(at) if "close" in places else None
        yield _Cells(own, np.array(at), columns[places["price"]].at(at), close)


def _without_totals(columns: dict[int, Column], date_at: int, table: Table, report: Report) -> dict[int, Column]:
    totals = {row for row, cell in columns[date_at] if row in table.totals and not is_date(cell)}
    if not totals:
        return columns
    report.warn("rows_skipped", f"Rows taken for totals: {listed(sorted(totals))}.")
    return {i: column.without(totals) for i, column in columns.items()}


def _days(column: Column, options: FileOptions, report: Report) -> Dates:
    dates = read_dates(column, options.date_order, report)
    for row, cell in column:
        if is_missing(cell):
            report.fault(row, column.name, "the date is missing.")
    report.check()
    epoch = date(1970, 1, 1)
    return np.array([(day - epoch).days for day in dates if day], np.int64).astype("datetime64[D]")


class _Assembly:
    """Puts each series' numbers at their dates."""

    def __init__(self, numbers: Numbers, wanted: Wanted, report: Report) -> None:
        self._numbers, self._wanted, self._report = numbers, wanted, report
        self._zeros: list[str] = []
        self._shifted: list[str] = []
        self._has_repeats = False

    def of(self, cells: list[_Cells], days: Dates, late_stamps: NDArray[np.bool_]) -> History:
        values = [self._levels(each.column) for each in cells]
        self._report.check()
        own_days = [self._own_days(each, own, days, late_stamps) for each, own in zip(cells, values, strict=True)]
        dates = np.unique(np.concatenate([*own_days, days[:0]]) if self._shifted else days[_used(cells, len(days))])
        if len(dates) * len(cells) > MOST_CELLS:
            refuse(f"{len(dates):,} dates by {len(cells):,} assets is past the limit of {MOST_CELLS:,} prices.")
        series: dict[str, Floats] = {}
        for each, own, when in zip(cells, values, own_days, strict=True):
            levels = self._placed(
                self._at_the_close(own, each.close, when), dates.searchsorted(when), dates, each.column
            )
            series[each.name] = self._twin(series[each.name], levels, each) if each.name in series else levels
        self._warn()
        return History(dates, list(series), np.array(list(series.values())).reshape(len(series), len(dates)).T)

    def _levels(self, column: Column) -> Floats:
        wanted = self._wanted
        unit = (rate_unit(column.name) or wanted.unit) if wanted.is_rate else None
        levels = np.array(self._numbers.read(column, fraction=wanted.is_rate, unit=unit), dtype=float)
        if wanted.is_signed:
            return levels
        for i in np.flatnonzero((levels != 0) & ((levels < _LEAST_LEVEL) | (levels > _MOST_LEVEL)))[:1]:
            cause = (
                "is negative. Log returns need prices, above zero" if levels[i] < 0 else "is not between 1e-12 and 1e15"
            )
            cause += ": mend or empty the cell"
            if (negative := np.sum(levels < 0)) > max(1, _MANY_NEGATIVE * len(levels)):
                cause = (
                    f"is one of {negative:,} negative numbers, so these look like returns. Give the file as the returns"
                )
            self._report.fault(column.rows[i], column.name, f"{quoted(column.cells[i])} {cause}.")
        self._zeros += [f"row {column.rows[i]} of {column.name}" for i in np.flatnonzero(levels == 0)[:100]]
        return np.where(levels == 0, np.nan, levels)

    def _own_days(self, cells: _Cells, levels: Floats, days: Dates, late_stamps: NDArray[np.bool_]) -> Dates:
        """Midnight in Frankfurt is the evening before in UTC. A series stamped so has Sundays, and no Fridays."""
        own, late = days[cells.places], late_stamps[cells.places] & ~np.isnan(levels)
        if late.any() and np.is_busday(own[late] + 1).sum() > np.is_busday(own[late]).sum():
            self._shifted.append(cells.name)
            return own + late
        return own

    def _at_the_close(self, adjusted: Floats, close: Column | None, days: Dates) -> Floats:
        """Adjusted closes, scaled so that the last is the price that was quoted."""
        closes = self._levels(close) if close else np.full(len(days), np.nan)
        if not len(both := np.flatnonzero(~np.isnan(adjusted + closes))):
            return adjusted
        last = both[days[both].argmax()]
        return adjusted / adjusted[last] * closes[last]

    def _placed(self, levels: Floats, at: NDArray[np.intp], dates: Dates, column: Column) -> Floats:
        """Two different numbers for one date are a fault."""
        known = np.flatnonzero(~np.isnan(levels))
        places, first, again = np.unique(at[known], return_index=True, return_inverse=True)
        earlier, placed = known[first], np.full(len(dates), np.nan)
        for i in np.flatnonzero(levels[known] != levels[earlier][again])[:1]:
            cause = (
                f"row {column.rows[earlier[again[i]]]} has another price for the same asset and date. Keep one a day."
            )
            self._report.stop(column.rows[known[i]], column.name, cause)
        placed[places] = levels[earlier]
        self._has_repeats |= len(places) < len(known)
        return placed

    def _twin(self, first: Floats, second: Floats, cells: _Cells) -> Floats:
        if (np.abs(first - second) > 0).any():
            cause = "an earlier column of this name has another price. Rename one."
            self._report.fault(cells.column.rows[0], cells.column.name, cause)
        self._report.warn("duplicate_columns", f"A column that repeats an earlier one was dropped: {cells.name[:80]}.")
        return np.fmax(first, second)

    def _warn(self) -> None:
        report = self._report
        report.check()
        if self._zeros:
            report.warn("zero_prices", f"A price of 0 was taken for a missing one: {listed(self._zeros, 5)}.")
        if self._has_repeats:
            report.warn("repeats_dropped", "Rows that repeat a date with the same prices were read once.")
        if self._shifted:
            message = f"The stamps of {listed(self._shifted)} are late in the day in UTC and fall on Sundays"
            report.warn("dates_shifted", f"{message}, so each was read as the next day's midnight further east.")


def _used(cells: list[_Cells], rows: int) -> NDArray[np.bool_]:
    used = np.zeros(rows, bool)
    for each in cells:
        used[each.places] = True
    return used
