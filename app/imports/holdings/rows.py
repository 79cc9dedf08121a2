"""What each row of a table of positions says, before any default."""

import re
from bisect import bisect
from typing import Any

from app.imports.files.book import Book
from app.imports.files.dates import is_date, read_dates
from app.imports.files.fields import squashed
from app.imports.files.table import Column, is_missing
from app.imports.holdings.holding import Holding
from app.imports.holdings.money import add_money
from app.imports.holdings.symbols import currency_symbol, read_symbol
from app.imports.holdings.words import KINDS, SKIP, Terms, heading_terms, meanings, terms_of
from app.imports.report import quoted
from app.imports.spellings import spelled
from engine.spec.market_data import DAYS_PER_YEAR

NAMES = ("symbol", "asset", "identifier", "description")
DATED = ("expiry", "maturity")
_HIGHEST_FRACTION = 0.25  # of a coupon. A column with a higher one is in per cent


def read_rows(book: Book, own: dict[str, Terms], nav: float | None) -> list[Holding]:
    """`own` holds the user's meanings of words and names."""
    _drop_skipped(book, own)
    holdings = _with_terms(book)
    add_money(book, holdings, nav)
    told = [
        next(filter(None, (own.get(squashed(name)) for name in (h.symbol, *h.names))), None) for h in holdings if own
    ]
    for holding, terms in zip(holdings, told, strict=False):
        holding.is_told = any(term in ("type", "class") for term, _ in terms or ())
        _add_terms(holding, "symbol", holding.name, terms or [])
    for field in (field for field in KINDS if field in book.columns):
        _add_words(book, holdings, field, own)
    _add_headings(book, holdings)
    for holding in holdings:
        _expand_option_symbol(holding)
        _apply_side(holding)
    return holdings


def _drop_skipped(book: Book, own: dict[str, Terms]) -> None:
    if skipped := {text for text, terms in own.items() if terms == SKIP}:
        columns = [book.columns[field] for field in (*NAMES, *KINDS) if field in book.columns]
        rows = [row for column in columns for row, cell in column if squashed(cell) in skipped]
        book.drop("those that you skip", rows)


def _with_terms(book: Book) -> list[Holding]:
    values: dict[str, list[Any]] = {
        **{field: book.numbers(field) for field in ("strike", "multiplier", "cash", "barrier", "implied_vol")},
        "expiry": _expiries(book),
        "coupon": _coupons(book),
        "frequency": [count and (int(count) if count.is_integer() else count) for count in book.numbers("frequency")],
        "curve": book.texts("curve"),
        "moves": _lists(book, "moves"),
        "pnl": _lists(book, "pnl"),
        "id": book.ids(),
        "group": book.groups("group"),
    }
    columns = book.names("asset"), book.names("symbol"), book.texts("identifier"), book.texts("description")
    holdings = [
        Holding(book, i, {}, [name for name in names if is_name(name)], names[1] * is_name(names[1]), names[3])
        for i, names in enumerate(zip(*columns, strict=True))
    ]
    for field, column in values.items():
        for holding, value in zip(holdings, column, strict=True):
            if value is not None and value != "":
                holding.entry[field] = value
    return holdings


def is_name(cell: str) -> bool:
    return cell in ("NA", "NAN", "ND", "NONE") or not is_missing(cell)  # those are tickers too


def _coupons(book: Book) -> list[float | None]:
    coupons = book.numbers("coupon")
    if book.in_percent("coupon") or max(filter(None, coupons), default=0) <= _HIGHEST_FRACTION:
        return coupons
    book.report.warn("coupons_in_percent", f"Column {quoted(book.columns['coupon'].name)} was read as percentages.")
    return [each and round(each / 100, 14) for each in coupons]


def _add_words(book: Book, holdings: list[Holding], field: str, own: dict[str, Terms]) -> None:
    cells = book.texts(field)
    given = {cell for cell in set(cells) if not is_missing(cell)}
    of_accounts = field == "type" and all(spelled("rows", "accounts").fullmatch(squashed(cell)) for cell in given)
    read = {cell: own.get(squashed(cell)) or terms_of(field, cell) for cell in given}
    for holding, cell in zip(holdings, cells, strict=True):
        if cell not in read or (field == "class" and {"type", "class"} & holding.entry.keys()):
            continue
        terms = read[cell]
        if of_accounts and not currency_symbol(holding.name):
            terms = [term for term in terms or () if term[0] == "side"]
        if terms is None and not (field in ("type", "class") and (holding.is_told or book.mapped.get("type") == "")):
            text = cell[:60]
            advice = f"Set the option read_as to '{text}=MEANING', or to '{text}=skip' to leave such rows out."
            holding.fault(field, f"{quoted(cell)} is not one of: {meanings(field)}. {advice}")
        elif field == "class":
            _add_defaults(holding, terms or [])
        else:
            _add_terms(holding, field, cell, [term for term in terms or () if term[0] != "type" or not holding.is_told])


def _add_terms(holding: Holding, field: str, cell: str, terms: Terms) -> None:
    entry = holding.entry
    for term, meaning in terms:
        pair = {entry.setdefault(term, meaning), meaning}
        if pair in ({"european", "digital"}, {"european", "barrier"}):
            entry[term] = (pair - {"european"}).pop()
        elif len(pair) > 1:
            holding.fault(field, f"{quoted(cell)} contradicts {entry[term]!r} in the same row.")


def _add_defaults(holding: Holding, terms: Terms) -> None:
    for term, meaning in terms:
        if term == "type":
            holding.usual_type = meaning
        elif term != "side" or meaning == "short":
            holding.entry.setdefault(term, meaning)


def _add_headings(book: Book, holdings: list[Holding]) -> None:
    """A heading that is not understood ends the one before it."""
    headings = {0: book.table.sheet.name} | book.table.titles | book.table.headings
    starts, terms = sorted(headings), {row: heading_terms(text) or [] for row, text in headings.items()}
    for holding in holdings if any(terms.values()) else ():
        above = terms[starts[bisect(starts, holding.row) - 1]]
        typed = holding.usual_type or "type" in holding.entry
        _add_defaults(holding, [term for term in above if term[0] not in ("type", "class") or not typed])


def _expand_option_symbol(holding: Holding) -> None:
    entry, field = holding.entry, "symbol" if "symbol" in holding.book.columns else "asset"
    identifier = holding.book.columns.get("identifier")
    for symbol in dict.fromkeys([holding.name, identifier.cells[holding.place] if identifier else ""]):
        try:
            contract = None if holding.is_told and entry.get("type") == "stock" else read_symbol(symbol)
        except ValueError as error:
            holding.fault(field, f"{quoted(symbol)} {error}")
            return
        if contract:
            holding.names = [contract.root if name == symbol else name for name in holding.names]
            holding.listed_size = contract.size
            entry.setdefault("expiry", contract.expiry)
            for term, value in (("option", contract.option), ("strike", contract.strike)):
                if entry.setdefault(term, value) != value:
                    holding.fault(field, f"{quoted(symbol)} contradicts the row's {term}, {entry[term]}.")
            return


def _apply_side(holding: Holding) -> None:
    """A file that gives sides may leave its values unsigned too."""
    side, quantity = holding.entry.pop("side", None), holding.entry.get("quantity")
    if side == "short":
        holding.entry.update({"quantity": -abs(quantity)} if quantity else {})
        holding.value, holding.amount = (each and -abs(each) for each in (holding.value, holding.amount))
    elif side == "long" and (quantity or holding.amount or 0) < 0:
        holding.fault("quantity", "it is negative, but the side is long. Mend one of them.")


def _expiries(book: Book) -> list[Any]:
    """Dates or years, from whichever of the columns a row fills."""
    days = [None if count is None else count / DAYS_PER_YEAR for count in book.numbers("days")]
    columns = [each for field in DATED if field in book.columns for each in _dates_and_years(book, book.columns[field])]
    choices = zip(*columns, book.numbers("years"), days, strict=True)
    return [next((expiry for expiry in choice if expiry is not None), None) for choice in choices]


def _dates_and_years(book: Book, column: Column) -> tuple[list[Any], list[Any]]:
    numeric = {cell for cell in set(column.cells) if is_bare_number(cell)}
    dated = Column(column.name, column.rows, ["" if cell in numeric else cell for cell in column.cells])
    bare = book.parser.read(Column(column.name, column.rows, [c if c in numeric else "" for c in column.cells]))
    if any(bare) and all(value is None or value.is_integer() for value in bare):
        book.report.warn("expiry_in_years", f"The whole numbers in column {quoted(column.name)} were read as years.")
    return read_dates(dated, book.options.date_order, book.report), bare


def is_bare_number(cell: str) -> bool:
    return len(cell) < 20 and not is_date(cell) and bool(re.fullmatch(r"\d*[.,]?\d*(e[-+]?\d+)?", cell, re.IGNORECASE))


def _lists(book: Book, field: str) -> list[list[float | None] | None]:
    """A ladder's numbers, with `|` between them."""
    lists: list[list[float | None] | None] = []
    for row, cell in zip(book.rows, book.texts(field), strict=True):
        if not cell or is_missing(cell):
            lists.append(None)
        else:
            parts = [part.strip() for part in cell.split("|")]
            column = Column(book.columns[field].name, [row] * len(parts), parts)
            lists.append(book.parser.read(column, fraction=field == "moves"))
    return lists
