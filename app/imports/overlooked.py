"""Text in a file of positions that no field read, but that would change the book: a side, or an option's terms."""

from collections import defaultdict
from typing import Any

from app.imports.book import Book
from app.imports.numbers import is_number
from app.imports.report import quoted
from app.imports.symbols import speaks_of_option
from app.imports.table import is_missing

_SHORT = {"short", "s", "sell", "sold"}
_SIDES = _SHORT | {"long", "l", "buy", "b", "bought"}
_RIGHTS = {"c", "p"}


def check_overlooked(book: Book, entries: list[dict[str, Any]], untyped: set[int]) -> None:
    """`untyped` holds the entries that became stocks because nothing said otherwise."""
    unsigned = not book.is_settled("side") and all(entry.get("quantity", 0) >= 0 for entry in entries)
    stocks = set() if "option" in book.mapped else {book.rows[i] for i in untyped}
    if not unsigned and not stocks:
        return
    names, naming = book.table.names, {book.places[field] for field in ("asset", "symbol") if field in book.places}
    unread = [i for i in range(len(names)) if i not in book.places.values() and _holds_text(book, i)]
    words: dict[int, dict[str, int]] = defaultdict(dict)  # the first row of each of a column's first few words
    for row, i, cell in book.table.cells([*unread, *naming]):
        if row in stocks and speaks_of_option(cell):
            _stop_at_option(book, row, names[i], cell)
        if i not in naming and len(words[i]) <= len(_SIDES) and not is_missing(cell):
            words[i].setdefault(cell.lower(), row)
    for i, rows in words.items():
        if rows.keys() <= _RIGHTS and (letter := next((word for word in rows if rows[word] in stocks), None)):
            _stop_at_option(book, rows[letter], names[i], letter.upper())
        if unsigned and rows.keys() <= _SIDES and (short := [word for word in rows if word in _SHORT]):
            advice = f"Set the option column to 'side:{names[i]}' if it does, or to 'side:' if not."
            book.report.stop(rows[short[0]], names[i], f"{quoted(short[0])} may mark a short position. {advice}")


def _holds_text(book: Book, i: int) -> bool:
    cells = [row[i] for row in book.table.head if i < len(row) and not is_missing(row[i])]
    return not cells or not all(map(is_number, cells))


def _stop_at_option(book: Book, row: int, column: str, cell: str) -> None:
    advice = (
        "Give its call or put, strike and expiry in columns, which the option column can map. "
        "If it is a stock, set the option column to 'option:'."
    )
    book.report.stop(row, column, f"{quoted(cell)} looks like an option, but the row would be a stock. {advice}")
