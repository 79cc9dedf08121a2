"""From a file to holdings: which of its tables hold them, and which columns mean what."""

import re
from collections.abc import Iterator
from datetime import date
from functools import partial

from app.imports.files.book import Book
from app.imports.files.currencies import currency_in, currency_named
from app.imports.files.dates import date_within, is_date, only_date
from app.imports.files.fields import Fields, header_currency, key, rate_unit, squashed
from app.imports.files.numbers import is_number
from app.imports.files.sections import Section, choose_tables
from app.imports.files.sheet import open_sheets
from app.imports.holdings.holding import Holding, Holdings
from app.imports.holdings.kinds import settle_kinds
from app.imports.holdings.lots import drop_lots
from app.imports.holdings.money import CHECKS, QUANTITIES
from app.imports.holdings.overlooked import check_overlooked
from app.imports.holdings.rows import NAMES, read_rows
from app.imports.holdings.words import KINDS, heading_terms, own_words, terms_of
from app.imports.options import PositionOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.spellings import SPELLINGS, spelled
from engine.spec import Limits
from engine.spec.positions import HIGH_VOL

HEADERS = SPELLINGS["headers"]["positions"] | SPELLINGS["headers"]["book"]
HEADERS["value_currency"] = HEADERS.pop("value_currency")  # it takes what `currency` leaves
_SIZES = (*QUANTITIES, "value", "notional", "amount", "weight")
_AMOUNTS = [*QUANTITIES, *CHECKS, "strike", "multiplier", "cash", "barrier", "years", "days"]
_FRACTIONS = ["implied_vol", "coupon", "weight"]
_WANTED = "It needs columns for the asset (or ticker) and the quantity."
_AS_OF, _TITLE_BYTES = re.compile(r"\b(as (of|at|on)|period)\b", re.IGNORECASE), 1_500


def read_holdings(data: bytes, options: PositionOptions, limits: Limits, report: Report) -> Holdings:
    fields, own, found = Fields(HEADERS, options.column), own_words(options.read_as), Holdings(options, report)
    sheets = open_sheets(data, options.encoding, limits, report)
    sections = choose_tables(sheets, fields, partial(_rank, fields), options.table, report)
    for section in sections:
        book = Book(section.sheet, fields, options, _WANTED, report, _suits)
        book.table.is_heading = lambda cell: bool(heading_terms(cell))
        _settle_columns(book)
        most = limits.max_positions - len(found.rows)
        book.load(amounts=_AMOUNTS, fractions=_FRACTIONS, identity=list(NAMES), most_rows=most)
        drop_lots(book, next(field for field in _SIZES if field in book.columns))
        rows = read_rows(book, own, options.nav)
        report.check()
        check_overlooked(book, rows, settle_kinds(rows, options, report))
        report.check()
        found.books.append(book)
        found.rows += _without_empty_cash(rows, report)
    if not options.table:
        _check_overlap(found, sections)
    if not found.rows:
        refuse("No row of the file is a position.")
    found.as_of = next(_report_dates(found.books, sheets[0].text), None)
    _warn_of_odd_volatilities(found)
    return found


def _rank(fields: Fields, section: Section) -> float:
    """Below 1 for a table that cannot be read. Trades are read only if the file holds nothing else."""
    header = section.header
    if not fields.has(header, *NAMES, "face") or not fields.has(header, *_SIZES):
        return 0
    is_trades = any(spelled("tables", "trade_headers").fullmatch(key(name)) for name in header)
    if section.says("other_titles") or (is_trades and not fields.has(header, "value")):
        return 1
    if not fields.has(header, *QUANTITIES):
        return 2 if fields.has(header, "symbol", "asset") else 1
    return 3


def _suits(field: str, cells: list[str]) -> bool:
    if field in (*_SIZES, *CHECKS):
        return 2 * sum(map(is_number, cells)) >= len(cells)
    if field in KINDS:
        understood = [bool(terms_of(field, cell)) for cell in cells]
        return any(understood) or not cells
    if field == "detail":
        return any(spelled("rows", kind).fullmatch(squashed(cell)) for cell in cells for kind in ("summary", "lot"))
    if field == "report_date":
        return len(set(dates := list(filter(is_date, cells)))) == 1 and 2 * len(dates) > len(cells)
    return field not in NAMES[2:] or not all(map(is_number, cells))


def _settle_columns(book: Book) -> None:
    """Leave out the columns that others make needless, and find those that only their cells tell."""
    places, table = book.places, book.table
    book.require(*NAMES[1::-1], *NAMES[2:], "face")  # a bond needs no name
    if "moves" not in places:
        places.pop("pnl", None)  # a statement's profit to date, not a ladder
    for field in (field for field in CHECKS if field in places and field not in book.mapped):
        if rate_unit(table.names[places[field]]) or not _suits(field, table.first_cells(places[field])):
            del places[field]
    amount = places.pop("amount", None)
    if amount is not None and not any(field in places for field in QUANTITIES):
        is_money = header_currency(name := table.names[amount]) or any(map(currency_in, table.first_cells(amount)))
        if not is_money and "value" not in places:
            advice = f"Set the option column to 'quantity:{name}' or to 'value:{name}'."
            refuse(f"Column {quoted(name)} could count shares or money. {advice}")
        places["quantity"] = amount
    if any(field in places for field in _SIZES[:-2]) and not book.mapped.get("weight"):
        places.pop("weight", None)
    book.require(*_SIZES)
    if not book.is_settled("currency"):
        codes = {i: set(table.first_cells(i)) for i in range(len(table.names)) if i not in places.values()}
        if found := [
            i for i, cells in codes.items() if cells and all(len(c) == 3 and currency_named(c) for c in cells)
        ]:
            places["currency"] = max(found, key=lambda i: len(codes[i]))


def _without_empty_cash(holdings: list[Holding], report: Report) -> Iterator[Holding]:
    for holding in holdings:
        if "quantity" in holding.entry or holding.amount is not None:
            yield holding
        elif holding.kind == "cash":
            report.skip("cash with no amount", [holding.row])
            report.warn("rows_skipped", f"Row {holding.row} was taken for cash with no amount.")
        else:
            holding.fault("quantity", "the quantity is missing.")
    report.check()


def _check_overlap(found: Holdings, sections: list[Section]) -> None:
    """Tables of different layouts that hold the same thing may be two views of it."""
    first: dict[tuple, Holding] = {}
    for holding in found.rows if len(sections) > 1 else ():
        terms = (holding.entry.get(term) for term in ("type", "option", "strike", "expiry", "maturity"))
        earlier = first.setdefault((*holding.names[:1], *terms), holding)
        if earlier.book is holding.book or holding.kind == "cash":
            continue
        if earlier.book.table.names != holding.book.table.names or earlier.entry == holding.entry:
            tables = listed(sections[found.books.index(each.book)] for each in (earlier, holding))
            advice = "Set the option table to the one to read, or once for each if they add up."
            refuse(f"Tables {tables} both hold {quoted(holding.name)}. {advice}")


def _report_dates(books: list[Book], text: bytes) -> Iterator[date]:
    """From a column, or else from a line above the rows that says `as of`."""
    for book in books:
        for column in (book.columns[field] for field in ("as_of", "report_date") if field in book.columns):
            if day := only_date(next(filter(is_date, column.cells), ""), book.options.date_order):
                yield day
    for line in text[:_TITLE_BYTES].decode(errors="ignore").splitlines()[: min(books[0].rows, default=1) - 1]:
        if _AS_OF.search(line) and (day := date_within(line, books[0].options.date_order)):
            yield day


def _warn_of_odd_volatilities(found: Holdings) -> None:
    vols = sorted(each.entry["implied_vol"] for each in found.rows if "implied_vol" in each.entry)
    if vols and vols[len(vols) // 2] > HIGH_VOL:
        advice = "If they are in percent, set the option percent to implied_vol."
        found.report.warn("high_volatility", f"Most implied volatilities are above {HIGH_VOL:.0%}. {advice}")
    if zeros := [each.row for each in found.rows if each.entry.get("implied_vol") == 0]:
        message = f"An implied volatility of 0 was kept in rows {listed(zeros)}. Leave it empty to use the asset's."
        found.report.warn("zero_volatility", message)
