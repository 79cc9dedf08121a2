"""Daily prices from a CSV file: a column for each asset (wide), or a row for each date and asset (long)."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from app.imports.book import one_spelling
from app.imports.dates import is_date, is_serial, read_dates
from app.imports.decoding import plain
from app.imports.fields import Fields, key
from app.imports.numbers import Numbers, is_number
from app.imports.options import PriceOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.table import MOST_CELLS, Column, Header, Table, is_missing

ALIASES = {
    "date": "date tradedate pricedate observationdate asofdate asof datetime timestamp datum fecha day time dates",
    "ticker": "ticker symbol asset underlying security instrument stock name id",
    "price": "adjclose adjustedclose closeadj adjusted close closelast closeprice closingprice pxlast last price value",
}
_DATE_NAMES = set(ALIASES["date"].split())
_PRICES = ALIASES["price"].split()
# `AAPL.Close`, `AAPL Adj Close`: one of an asset's several columns.
_SERIES = re.compile(
    r"(.{1,200}?)[ ._:/-]{1,5}(adj[ ._]*close|adjusted(?:[ ._]close)?|close|px_last|(?:px_)?(?:open|high|low|volume))",
    re.IGNORECASE,
)
_NOT_PRICES = re.compile(r"vol(ume)?|change|returns?|dividends|stocksplits|index|unnamed0|row|dates?\d*")
_WANTED = "It needs a header, a column of dates, and either a column for each asset or columns for ticker and price."
_UNNAMED = "asset"


@dataclass
class History:
    dates: NDArray[np.datetime64]  # rising
    assets: list[str]
    prices: NDArray[np.float64]  # dates by assets, NaN where missing


def read_history(data: bytes, options: PriceOptions, most_assets: int, report: Report) -> History:
    fields = Fields(ALIASES, options.column)
    table = Table(data, options.encoding, _find_header, _WANTED, report)
    if sum(map(is_date, table.names[1:4])) == 3 and not any(map(is_serial, table.names[1:4])):
        refuse("The dates run across the top. Transpose the sheet, so that each date has a row.")
    places = fields.locate(table.names)
    if "date" not in places:
        places["date"] = (table.head and _date_column(table.head[0])) or 0
    is_long = "ticker" in places and "price" in places
    if not is_long:
        _check_other_dates(table, places["date"], report)
    series = [] if is_long else _series(table, places, options, report)
    _check_count(len(series), most_assets)
    used = [places["date"], *((places["ticker"], places["price"]) if is_long else (i for _, i in series))]
    columns = table.read(used, MOST_CELLS, ragged=False)
    table.warn_of_ignored(used if is_long or not options.asset or len(series) == 1 else range(len(table.names)))
    columns = _without_totals(columns, places["date"], table.total_rows, report)
    days = _days(columns[places["date"]], options, report)
    numbers = Numbers(table, [columns[i] for i in used[2 if is_long else 1 :]], options.decimal, report)
    if is_long:
        tickers = _tickers(columns[places["ticker"]], report)
        return _pivot(days, tickers, columns[places["price"]], numbers, options, most_assets, report)
    return _join(days, [(name, columns[i]) for name, i in series], numbers, report)


def _date_column(row: list[str]) -> int | None:
    """A number such as 45000 could be an Excel date or a price, so it counts only in the first column."""
    dated = [i for i, cell in enumerate(row) if is_date(cell) and (i == 0 or not is_serial(cell))]
    return next((i for i in dated if not is_serial(row[i])), dated[0] if dated else None)


def _find_header(head: list[list[str]]) -> Header | None:
    """The header is above the first row that holds a date and a price."""
    dated = ((i, at) for i, row in enumerate(head) if (at := _date_column(row)) is not None)
    first, at = next(((i, at) for i, at in dated if any(map(is_number, head[i][:at] + head[i][at + 1 :]))), (0, 0))
    while first and (above := head[first - 1])[at : at + 1] and is_date(above[at]):
        first -= 1  # dates before the first price
    if not first:
        # No row looks like data. Under a header that names its date column, the reader can say what is wrong.
        named = [i for i, row in enumerate(head) if len(row) > 1 and _DATE_NAMES & set(map(key, row))]
        return Header(head[named[0]], named[0] + 1, 1) if named else None
    if stacked := _stacked_header(head[:first]):
        return Header(stacked, first, len(stacked))
    named = [i for i in range(first) if len(head[i]) > max(at, 1) and key(head[i][at]) in _DATE_NAMES]
    end = named[-1] + 1 if named else first
    return Header(head[end - 1], end, len(head[end - 1])) if len(head[end - 1]) > 1 else None


def _stacked_header(rows: list[list[str]]) -> list[str] | None:
    """pandas writes a row of fields and a row of tickers, in either order, then perhaps a row with only `Date`."""
    rows = rows[:-1] if len(rows[-1]) == 1 else rows
    if len(rows) < 2 or len(rows[-1]) != len(rows[-2]):
        return None
    for tickers, series in (rows[-2:], rows[:-3:-1]):
        names = [f"{ticker} {name}" for ticker, name in zip(tickers[1:], series[1:], strict=True)]
        if names and all(tickers[1:]) and all(map(_SERIES.fullmatch, names)):
            return ["Date", *names]
    return None


def _check_other_dates(table: Table, date_at: int, report: Report) -> None:
    """Series pasted side by side, each with dates of its own, need not line up."""
    first = table.head[0] if table.head else []
    others = [
        i
        for i, (name, cell) in enumerate(zip(table.names, first, strict=False))
        if i != date_at and re.fullmatch(r"dates?\d*|column\d+", key(name)) and is_date(cell)
    ]
    day = ""
    for row, i, cell in table.cells([date_at, *others]) if others else ():
        if i == date_at:
            day = cell
        elif cell != day:
            advice = "Give all assets one column of dates, or write a row for each date and ticker."
            report.stop(row, table.names[i], f"{quoted(cell)} is another date than the row's {quoted(day)}. {advice}")


def _series(table: Table, places: dict[str, int], options: PriceOptions, report: Report) -> list[tuple[str, int]]:
    """Each asset's name and column in a wide file."""
    others = [i for i in range(len(table.names)) if i != places["date"]]
    if "price" in places:
        _check_one_asset(table, [i for i in others if i != places["price"]], options)
        name = options.asset[0] if len(options.asset) == 1 else _UNNAMED
        advice = "" if options.asset else " The option asset names it."
        message = f"Column {quoted(table.names[places['price']])} was taken as the price of one asset, {quoted(name)}."
        report.warn("single_asset", message + advice)
        series = [(name, places["price"])]
    elif all(matches := [_SERIES.fullmatch(table.names[i]) for i in others]):
        ranked = [
            (_PRICES.index(key(m[2])), m[1], i)
            for m, i in zip(matches, others, strict=True)
            if m and key(m[2]) in _PRICES
        ]
        best = {name: rank for rank, name, _ in sorted(ranked, reverse=True)}
        series = [(name, i) for rank, name, i in ranked if rank == best[name]]
    else:
        series = [(table.names[i], i) for i in others if _holds_prices(table, i)]
    if not series:
        refuse(f"No column holds prices. The headers are: {listed(table.names, 30)}.")
    chosen = _chosen([name for name, _ in series], options)
    order = {name: rank for rank, name in enumerate(chosen)}
    kept = sorted((order[plain(name)], chosen[plain(name)], i) for name, i in series if plain(name) in chosen)
    return [(name, i) for _, name, i in kept]


def _check_one_asset(table: Table, others: list[int], options: PriceOptions) -> None:
    """A column called `Close` or `Price` means one asset, unless it stands among tickers."""
    bar = re.compile(r".*(open|high|low|close|vol|change|chg|price|last|bid|ask|vwap|div|split|turnover|gain|cap).*")
    odd = [table.names[i] for i in others if _holds_prices(table, i) and not bar.fullmatch(key(table.names[i]))]
    if 2 * len(odd) > len(others) and not any(entry.startswith("price") for entry in options.column):
        refuse(
            f"One column is headed like a single asset's price, but {listed(odd, 5)} may be assets too. "
            "Set the option column to price:HEADER for one asset, or to 'price:' for a column for each."
        )


def _holds_prices(table: Table, i: int) -> bool:
    if table.names[i] == f"column {i + 1}" or _NOT_PRICES.fullmatch(key(table.names[i])):
        return False
    cells = [row[i] for row in table.head if i < len(row) and not is_missing(row[i])]
    return not cells or any(map(is_number, cells))


def _chosen(names: list[str], options: PriceOptions) -> dict[str, str]:
    """The assets to fit, by their plain names, in the option's order and spelling."""
    present: dict[str, str] = {}
    for name in names:
        present.setdefault(plain(name), name)
    if absent := [name for name in options.asset if plain(name) not in present]:
        refuse(f"The file has no prices for {listed(map(quoted, absent))}. It has: {listed(dict.fromkeys(names), 30)}.")
    return {plain(name): name for name in options.asset} or present


def _check_count(assets: int, most: int) -> None:
    if assets > most:
        refuse(f"The file has {assets:,} assets; the limit is {most:,}. The option asset picks some.")


def _without_totals(columns: dict[int, Column], date_at: int, labelled: set[int], report: Report) -> dict[int, Column]:
    totals = {row for row, cell in columns[date_at] if row in labelled and not is_date(cell)} if labelled else set()
    if not totals:
        return columns
    report.warn("rows_skipped", f"Rows taken for totals: {listed(sorted(totals))}.")
    return {i: column.without(totals) for i, column in columns.items()}


def _days(column: Column, options: PriceOptions, report: Report) -> NDArray[np.datetime64]:
    dates = read_dates(column, options.date_order, report)
    for row, cell in column:
        if is_missing(cell):
            report.fault(row, column.name, "the date is missing.")
    report.check()
    epoch = date(1970, 1, 1)
    return np.array([(day - epoch).days for day in dates if day]).astype("datetime64[D]")


def _tickers(column: Column, report: Report) -> list[str]:
    for row, cell in column:
        if not cell:
            report.fault(row, column.name, "the ticker is missing.")
    report.check()
    return one_spelling(column, report)


def _prices(column: Column, numbers: Numbers, zeros: list[str], report: Report) -> NDArray[np.float64]:
    prices = np.array(numbers.read(column), dtype=float)
    for i in np.flatnonzero((prices != 0) & ((prices < 1e-12) | (prices > 1e15)))[:1]:
        cause = "is negative. Log returns need prices, above zero" if prices[i] < 0 else "is not between 1e-12 and 1e15"
        report.fault(column.rows[i], column.name, f"{quoted(column.cells[i])} {cause}: mend or empty the cell.")
    zeros += [f"row {column.rows[i]} of {column.name}" for i in np.flatnonzero(prices == 0)[:100]]
    return np.where(prices == 0, np.nan, prices)


def _warn_of_zeros(zeros: list[str], report: Report) -> None:
    report.check()
    if zeros:
        report.warn("zero_prices", f"A price of 0 was taken for a missing one: {listed(zeros, 5)}.")


def _place(
    target: NDArray[np.float64], at: NDArray[np.intp], prices: NDArray[np.float64], column: Column, report: Report
) -> bool:
    """Write prices at flat indices, and tell whether any came twice. Two different prices for one place are a fault."""
    known = np.flatnonzero(~np.isnan(prices))
    places, first, again = np.unique(at[known], return_index=True, return_inverse=True)
    earlier = known[first]
    for i in np.flatnonzero(prices[known] != prices[earlier][again])[:1]:
        cause = f"row {column.rows[earlier[again[i]]]} has another price for the same asset and date. Keep one a day."
        report.stop(column.rows[known[i]], column.name, cause)
    target[places] = prices[earlier]
    return len(places) < len(known)


def _warn_of_repeats(repeated: bool, report: Report) -> None:
    if repeated:
        report.warn("repeats_dropped", "Rows that repeat a date with the same prices were read once.")


def _join(days: NDArray[np.datetime64], series: list[tuple[str, Column]], numbers: Numbers, report: Report) -> History:
    dates, at = np.unique(days, return_inverse=True)
    assets: dict[str, NDArray[np.float64]] = {}
    zeros: list[str] = []
    twins, repeated = [], False
    for name, column in series:
        prices = np.full(len(dates), np.nan)
        repeated |= _place(prices, at, _prices(column, numbers, zeros, report), column, report)
        if (first := assets.setdefault(name, prices)) is not prices:
            for i in np.flatnonzero(np.abs(first - prices)[at] > 0)[:1]:
                report.fault(
                    column.rows[i], column.name, "an earlier column of this name has another price. Rename one."
                )
            assets[name] = np.fmax(first, prices)
            twins.append(name)
    _warn_of_zeros(zeros, report)
    _warn_of_repeats(repeated, report)
    if twins:
        report.warn("duplicate_columns", f"Columns that repeat an earlier one were dropped: {listed(twins)}.")
    return History(dates, list(assets), np.column_stack(list(assets.values())))


def _pivot(
    days: NDArray[np.datetime64],
    tickers: list[str],
    column: Column,
    numbers: Numbers,
    options: PriceOptions,
    most_assets: int,
    report: Report,
) -> History:
    names = list(dict.fromkeys(tickers))
    chosen = _chosen(names, options)
    spelled = {plain(name): name for name in names}
    index = {spelled[name]: j for j, name in enumerate(chosen)}
    _check_count(len(index), most_assets)
    assets = np.array([index.get(ticker, -1) for ticker in tickers])
    column = column.without({column.rows[i] for i in np.flatnonzero(assets < 0)})
    dates, at = np.unique(days[assets >= 0], return_inverse=True)
    if len(dates) * len(index) > MOST_CELLS:
        refuse(f"{len(dates):,} dates by {len(index):,} assets is past the limit of {MOST_CELLS:,} prices.")
    zeros: list[str] = []
    prices = _prices(column, numbers, zeros, report)
    _warn_of_zeros(zeros, report)
    grid = np.full(len(dates) * len(index), np.nan)
    _warn_of_repeats(_place(grid, at * len(index) + assets[assets >= 0], prices, column, report), report)
    return History(dates, list(chosen.values()), grid.reshape(len(dates), -1))
