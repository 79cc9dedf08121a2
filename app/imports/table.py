"""From text to columns of cells: the separator, the header, and the rows that are not data."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from app.imports.decoding import decode, plain, tidy
from app.imports.fields import rate_unit
from app.imports.report import Report, listed, quoted, refuse

_SEPARATORS = "\t;,|"
_HEAD_ROWS = 60
_MOST_COLUMNS = 20_000
MOST_CELLS = 20_000_000
_LONG_LINE = re.compile(r"(?:\A|[\r\n])[^\r\n]{1000000}")
_TOTAL = re.compile(
    r" *((grand |sub[- ]?)?(totals?|sum|summe|gesamt|totaal|totale)(:? .{1,60})?|.{1,60} (sub-?)?total):? *",
    re.IGNORECASE,
)
_MISSING = re.compile(r"|\.\.?|--?|[–—]|#?n/?a|n\.a\.|#n/a n/a|#nv|nan|null|none|nd")
_UNIT = re.compile(r"[(\[]?(in )?(%|pct|percent|bps?|[$€£¥]|usd|eur|gbp|chf|jpy|currency|units?|shares|-)[)\]]?")


def is_missing(cell: str) -> bool:
    return len(cell) < 9 and bool(_MISSING.fullmatch(cell.lower()))


@dataclass(frozen=True)
class Header:
    names: list[str]
    end: int  # how many of the file's filled rows come before the data
    score: int  # how sure the finder is, to choose among separators


HeaderFinder = Callable[[list[list[str]]], Header | None]


@dataclass
class Column:
    name: str
    rows: list[int]  # as a spreadsheet numbers them
    cells: list[str]

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.rows, self.cells, strict=True)

    def without(self, rows: set[int]) -> "Column":
        return Column(self.name, [row for row in self.rows if row not in rows], [c for r, c in self if r not in rows])


class Table:
    """A CSV file. Only its first rows are held: `read` makes one pass and keeps the columns asked for."""

    def __init__(self, data: bytes, encoding: str | None, find: HeaderFinder, wanted: str, report: Report) -> None:
        text = decode(data, encoding, report)
        if _LONG_LINE.search(text):
            refuse("A line is longer than 1,000,000 characters. Is this a CSV file?")
        self._text, self._report = _unwrapped(text).encode(), report
        self.total_rows: set[int] = set()  # those labelled as totals, known after `read`
        heads = {separator: self._head(separator) for separator in _SEPARATORS}
        found = [(header, separator) for separator, head in heads.items() if (header := find(head))]
        if not found:
            if not text.strip():
                refuse("The file is empty.")
            first = quoted(text.lstrip()[:200].splitlines()[0])
            refuse(f"No header was found in a file that starts with {first}. {wanted}")
        self._header, self.separator = max(found, key=lambda pair: pair[0].score)
        if len(self._header.names) > _MOST_COLUMNS:
            refuse(f"The file has {len(self._header.names):,} columns; the most is {_MOST_COLUMNS:,}.")
        self.names = [name or f"column {i + 1}" for i, name in enumerate(self._header.names)]
        self.head = heads[self.separator][self._header.end :]
        if titles := [" ".join(filter(None, row)) for row in heads[self.separator][: self._header.end - 1]]:
            report.warn("rows_skipped", f"Above the header and not read as data: {listed(map(quoted, titles), 4)}.")
        self._start = self._header.end
        if self.head and all(_UNIT.fullmatch(plain(cell)) for cell in self.head[0] if cell):
            self._take_units(self.head.pop(0))

    def read(self, indices: Iterable[int], most_rows: int, *, ragged: bool) -> dict[int, Column]:
        """The columns at `indices`. In a `ragged` table a row may leave out its last fields."""
        rows: list[int] = []
        kept: dict[int, list[str]] = {i: [] for i in indices}
        most_rows = min(most_rows, MOST_CELLS // max(len(kept), 1))
        for row, cells in self._data_rows(ragged):
            if len(rows) == most_rows:
                self._report.stop(row, None, f"the file is past the limit of {most_rows:,} rows.")
            rows.append(row)
            for i, column in kept.items():
                column.append(tidy(cells[i]) if i < len(cells) else "")
        self._report.check()
        if not rows:
            refuse("The file has a header but no rows of data.")
        return {i: Column(self.names[i], rows, cells) for i, cells in kept.items()}

    def cells(self, indices: list[int]) -> Iterator[tuple[int, int, str]]:
        """The row, column and text of each filled cell in some columns, without holding them."""
        for row, cells in self._body():
            yield from ((row, i, tidy(cells[i])) for i in indices if i < len(cells) and cells[i])

    def distinct(self, index: int, most: int) -> set[str]:
        """Up to `most` of the different values in a column."""
        found: set[str] = set()
        for _, _, cell in self.cells([index]):
            found.add(cell)
            if len(found) == most:
                break
        return found

    def warn_of_ignored(self, used: Iterable[int]) -> None:
        if ignored := sorted(set(range(len(self.names))) - set(used)):
            names = listed((self.names[i] for i in ignored), 40)
            self._report.warn("columns_ignored", f"Columns ignored: {names}. The option column maps one to a field.")

    def _take_units(self, units: list[str]) -> None:
        """A row of units under the header says what `PD (%)` would."""
        self._start += 1
        for i, unit in enumerate(units[: len(self.names)]):
            if rate := rate_unit(f"({unit.strip('()[]')})"):
                self.names[i] += "" if rate_unit(self.names[i]) else f" ({rate})"
        self._report.warn("units_row", f"The row under the header was read as units: {listed(filter(None, units))}.")

    def _body(self) -> Iterator[tuple[int, list[str]]]:
        return islice(self._filled_rows(self.separator), self._start, None)

    def _data_rows(self, ragged: bool) -> Iterator[tuple[int, list[str]]]:
        width, names = len(self.names), [plain(name) for name in self._header.names]
        skipped, short = [], []
        for row, cells in self._body():
            if len(cells) > width and any(map(tidy, cells[width:])):
                advice = f"Put quotes around a value that holds {self.separator!r}, or name the extra column."
                self._report.fault(row, None, f"it has {len(cells)} fields but the header has {width}. {advice}")
            elif _is_note(cells) or (plain(tidy(cells[0])) == names[0] and [plain(tidy(c)) for c in cells] == names):
                skipped.append(f"{row} ({quoted(tidy(cells[0]))})")
            elif len(cells) < width and not ragged:
                self._report.fault(row, None, f"it has {len(cells)} fields but the header has {width}. Add the others.")
            else:
                if len(cells) < width:
                    short.append(row)
                if any(map(_TOTAL.fullmatch, cells[:4])):
                    self.total_rows.add(row)
                yield row, cells
        if skipped:
            self._report.warn("rows_skipped", f"Rows taken for notes or repeated headers: {listed(skipped, 5)}.")
        if short:
            message = f"Rows with fewer fields than the header, whose last ones were read as empty: {listed(short)}."
            self._report.warn("short_rows", message)

    def _head(self, separator: str) -> list[list[str]]:
        """The first filled rows, without their trailing empty cells."""
        head = []
        with suppress(csv.Error):
            for cells in islice(filter(_is_filled, self._reader(separator)), _HEAD_ROWS):
                row = [tidy(cell) for cell in cells[: _MOST_COLUMNS + 1]]
                while row and not row[-1]:
                    row.pop()
                head.append(row)
        return head

    def _filled_rows(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        row, gaps = 0, len(self.names) - 1
        try:
            for row, cells in enumerate(self._reader(separator), 1):
                if _is_filled(cells):
                    if any(cell.count(separator) >= gaps and ("\n" in cell or "\r" in cell) for cell in cells):
                        raise csv.Error
                    yield row, cells
                row += 1
        except csv.Error as error:
            too_long = f", or a cell is longer than {csv.field_size_limit():,} characters" if error.args else ""
            self._report.stop(row or 1, None, f"a quote opens here and swallows the rows below{too_long}. Mend it.")

    def _reader(self, separator: str) -> Iterator[list[str]]:
        lines = io.TextIOWrapper(io.BytesIO(self._text), encoding="utf-8", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _is_filled(cells: list[str]) -> bool:
    """Whether a row holds anything but blanks, a ruled line, a Markdown fence or Excel's `sep=` hint."""
    first = next(filter(None, map(tidy, cells)), "")
    is_rule = "---" in first and not "".join(cells).strip("-:+| ")
    return bool(first) and not is_rule and not first.startswith(("```", "sep="))


def _unwrapped(text: str) -> str:
    """A spreadsheet that opened a file with the wrong separator saves each whole line as one quoted cell."""
    lines = text[:100_000].splitlines()[:2]
    is_wrapped = all(re.fullmatch(r'"(?:[^"]|"")*+"', line) and re.search("[,;\t]", line) for line in lines)
    if len(lines) < 2 or not is_wrapped:
        return text
    return re.sub(r'(?m)^"(.*)"(?=\r?$)', lambda line: line[1].replace('""', '"'), text)


def _is_note(cells: list[str]) -> bool:
    """A remark such as `Source: custodian`: a comment or words, alone in the first cell."""
    first = cells[0]
    return (first.startswith("#") or bool(re.search(r"[^\W\d]{2}:? ", first))) and not any(map(tidy, cells[1:]))
