"""How much each row of positions holds, in which currency, and what the file says that it is worth."""

from app.imports.files.book import Book
from app.imports.files.currencies import currency_in, currency_of_cell, major
from app.imports.files.fields import header_currency
from app.imports.files.numbers import is_number
from app.imports.files.table import Column, is_missing
from app.imports.holdings.holding import Holding
from app.imports.report import listed, quoted, refuse

QUANTITIES = ("quantity", "contracts", "face", "long_quantity", "short_quantity")
CHECKS = ("mark", "value", "notional", "fx_rate")
_MOST_LEVERAGE = 5  # weights that add up to more, longs and shorts alike, are in per cent


def add_money(book: Book, holdings: list[Holding], nav: float | None) -> None:
    """The quantity, or the money that stands for it, and what the file says that the row is worth."""
    for field in CHECKS:
        _blank_unreadable(book, field)
        for holding, number in zip(holdings, book.numbers(field, mixed=True), strict=True):
            setattr(holding, field, number)
    stated = [_currency_codes(book, field) for field in ("currency", "value_currency")]
    shown = [_shown_currencies(book, field) for field in ("mark", "value")]
    for holding, own, other, of_price, of_value in zip(holdings, *stated, *shown, strict=True):
        in_hundredths = of_price and major(of_price)[0] == own != of_price
        holding.currency = of_price if in_hundredths else own or of_price or other or of_value
        holding.value_currency = of_value or other if of_value != "$" or not own else other
    for field in (field for field in QUANTITIES if field in book.columns):
        columns = holdings, book.numbers(field, mixed=True), _shown_currencies(book, field)
        for holding, number, currency in zip(*columns, strict=True):
            if number is not None:
                _add_quantity(holding, field, number, currency)
    for holding, weight in zip(holdings, _weights(book, nav), strict=False):
        holding.amount, holding.value_currency = weight, "home"
    for holding in holdings:
        if "quantity" not in holding.entry and holding.amount is None:
            holding.amount = holding.notional if holding.value is None else holding.value


def _blank_unreadable(book: Book, field: str) -> None:
    """Beside a quantity, a price or value is only a check, and a cell such as `halted` need not stop the import."""
    if (column := book.columns.get(field)) is None:
        return
    texts = {cell for cell in set(column.cells) if not is_number(cell) and not is_missing(cell)}
    if not texts:
        return
    counts = zip(book.rows, column.cells, *(book.texts(each) for each in QUANTITIES), strict=True)
    if rows := {row for row, cell, *sizes in counts if cell in texts and any(map(is_number, sizes))}:
        book.columns[field] = Column(column.name, column.rows, ["" if row in rows else cell for row, cell in column])
        message = (
            f"Column {quoted(column.name)} holds no number in rows {listed(sorted(rows))}, and was left out there."
        )
        book.report.warn("cells_ignored", message)


def _add_quantity(holding: Holding, field: str, number: float, currency: str | None) -> None:
    entry, multiplier = holding.entry, holding.entry.get("multiplier", 0)
    if field == "short_quantity":
        entry["quantity"] = entry.get("quantity", 0) - abs(number)
    elif currency and field != "face":
        holding.amount, holding.value_currency = number, currency
        holding.currency = holding.currency or currency
    elif not (known := entry.get("quantity")) or (field == "contracts" and number * multiplier == known):
        entry["quantity"] = number
        holding.usual_type = "bond" if field == "face" and number else None


def _currency_codes(book: Book, field: str) -> list[str | None]:
    codes = {cell: currency_of_cell(cell) for cell in set(book.texts(field)) if not is_missing(cell)}
    return [codes.get(cell) for cell in book.texts(field)]


def _shown_currencies(book: Book, field: str) -> list[str | None]:
    if field not in book.columns:
        return [None] * len(book.rows)
    of_all = header_currency(book.columns[field].name)
    return [of_all or currency_in(cell) for cell in book.texts(field)]


def _weights(book: Book, nav: float | None) -> list[float | None]:
    """As amounts."""
    if "weight" not in book.columns:
        return []
    if nav is None:
        name = quoted(book.columns["weight"].name)
        refuse(f"Column {name} gives the holdings as weights. Set the option nav to the value that they are shares of.")
    weights = book.numbers("weight")
    unit = 100 if not book.in_percent("weight") and sum(abs(each or 0) for each in weights) > _MOST_LEVERAGE else 1
    total = sum(each or 0 for each in weights) / unit
    book.report.warn("weights", f"The holdings are weights, which add up to {total:.1%} of {nav:,.12g}.")
    return [None if each is None else each / unit * nav for each in weights]
