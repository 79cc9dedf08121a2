"""What files of positions and of obligors share: a row for each entry, under headers that name its fields."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from app.imports.decoding import plain
from app.imports.fields import Fields, rate_unit
from app.imports.numbers import Numbers, is_number
from app.imports.options import BookOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.table import Column, Header, Table, is_missing

# Fields that are no part of an entry, but on which all rows must agree.
BOOK_ALIASES = {
    "currency": "currency ccy",
    "as_of": "asof asofdate reportdate reportingdate positiondate valuationdate snapshotdate cobdate businessdate",
}
_NEVER_TINY = ("lgd", "recovery", "correlation", "implied_vol")  # unlike a PD, these are hardly ever below 1%


def one_spelling(column: Column, report: Report) -> list[str]:
    """A column's names, with those that differ only in case or width spelled the commonest way."""
    counts = Counter(column.cells)
    usual: dict[str, str] = {}
    for name, _ in counts.most_common():
        usual.setdefault(plain(name).rstrip("."), name)
    spelling = {name: usual[plain(name).rstrip(".")] if name else "" for name in counts}
    if changed := [f"{quoted(name)} as {quoted(other)}" for name, other in spelling.items() if name != other]:
        report.warn("spellings_merged", f"In column {quoted(column.name)}, read {listed(changed, 5)}.")
    return [spelling[cell] for cell in column.cells]


class Book:
    """A file's columns by field."""

    def __init__(self, data: bytes, aliases: Mapping[str, str], options: BookOptions, wanted: str) -> None:
        self.report = Report()
        self.options = options
        self._fields = Fields(aliases, options.column)
        self.mapped = self._fields.mapped
        self.table = Table(data, options.encoding, self._find_header, wanted, self.report)
        self.places = self._fields.locate(self.table.names)
        self.columns: dict[str, Column] = {}

    def require(self, *choices: str) -> None:
        self._fields.require(self.places, self.table.names, *choices)

    def load(self, *, amounts: list[str], fractions: Collection[str], most_rows: int) -> None:
        """Read the rows, but for totals of the first of `amounts`. The decimal mark comes from all numeric fields."""
        if odd := [field for field in self.options.percent if field not in fractions]:
            refuse(f"The option percent takes one of {listed(fractions)}, not {quoted(odd[0])}.")
        by_place = self.table.read(self.places.values(), most_rows, ragged=True)
        self.table.warn_of_ignored(self.places.values())
        self.columns = {field: by_place[i] for field, i in self.places.items()}
        self._fractions = fractions
        numeric = [self.columns[field] for field in (*amounts, *fractions) if field in self.columns]
        self.parser = Numbers(self.table, numeric, self.options.decimal, self.report)
        self._drop_totals(amounts[0])
        self.rows = self.columns[amounts[0]].rows
        self._require_one("currency", "currencies, and amounts are not converted")
        self._require_one("as_of", "dates, whose books would be added up")

    def is_settled(self, field: str) -> bool:
        """Whether a column holds the field, or the user said that none does."""
        return field in self.places or field in self.mapped

    def texts(self, field: str) -> list[str]:
        return self.columns[field].cells if field in self.columns else [""] * len(self.rows)

    def names(self, field: str) -> list[str]:
        return one_spelling(self.columns[field], self.report) if field in self.columns else self.texts(field)

    def ids(self) -> list[str]:
        return ["" if is_missing(cell) else cell for cell in self.texts("id")]

    def groups(self, field: str) -> list[str]:
        """Names, with a warning of blanks: a pivot table writes each name only on the first of its rows."""
        names = self.names(field)
        if any(names) and (blank := [row for row, name in zip(self.rows, names, strict=True) if not name]):
            message = f"Rows with no {field} were not given that of the row above: {listed(blank, 5)}."
            self.report.warn("blank_groups", message)
        return names

    def in_percent(self, field: str) -> bool:
        """Whether the header, the option or any cell gives the field a unit."""
        return bool(self._unit(field)) or any(map(_has_unit, self.texts(field)))

    def numbers(self, field: str) -> list[float | None]:
        if (column := self.columns.get(field)) is None:
            return [None] * len(self.rows)
        if field not in self._fractions:
            if rate_unit(column.name):
                refuse(f"Column {quoted(column.name)} is a rate, but the {field} must be an amount.")
            return self.parser.read(column)
        values = self.parser.read(column, fraction=True, unit=self._unit(field))
        if self.in_percent(field):
            self._warn_of_doubtful_units(field, values)
        return values

    def fault(self, i: int, field: str | None, cause: str) -> None:
        """A fault of the i-th entry."""
        column = self.columns.get(field or "")
        self.report.fault(self.rows[i], column.name if column else None, cause)

    def validate(self, entries: Iterable[dict[str, Any]], adapter: TypeAdapter[Any]) -> None:
        """Hold the entries to the request's own rules, so that a fault names a cell instead of a JSON pointer."""
        self.report.check()
        for i, entry in enumerate(entries):
            try:
                adapter.validate_python(entry)
            except ValidationError as invalid:
                error = invalid.errors()[0]
                field = next((part for part in reversed(error["loc"]) if part in entry or part in self.places), None)
                cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it must").rstrip(".")
                if error["type"] == "missing":
                    field = str(error["loc"][-1])
                    cause = f"the {field}{' (call or put)' if field == 'option' else ''} is missing"
                elif field in self.columns:
                    cause = f"{quoted(self.columns[field].cells[i])} does not fit: {cause}"
                    if field in self._fractions and error["input"] > 1:
                        cause += f". If the column is in percent, set the option percent to {field}"
                self.fault(i, str(field), cause + ".")
        self.report.check()

    def _unit(self, field: str) -> str | None:
        return "%" if field in self.options.percent else rate_unit(self.columns[field].name)

    def _warn_of_doubtful_units(self, field: str, values: list[float | None]) -> None:
        column = self.columns[field]
        bare = [(row, cell) for (row, cell), value in zip(column, values, strict=True) if value and not _has_unit(cell)]
        if not bare:
            return
        place = f"{quoted(bare[0][1])} in row {bare[0][0]} of column {quoted(column.name)}"
        if not self._unit(field):
            advice = f"If they are percentages too, set the option percent to {field}."
            self.report.warn(
                "mixed_units", f"Numbers with no % sign, such as {place}, were read as fractions. {advice}"
            )
        elif field in _NEVER_TINY and max(filter(None, values)) <= 0.01:
            advice = "If they are fractions, take the unit out of the header."
            self.report.warn("tiny_percentages", f"{place} and the others were read as 1% or less. {advice}")

    def _require_one(self, field: str, several: str) -> None:
        if len(values := {plain(cell) for cell in set(self.texts(field)) if not is_missing(cell)}) > 1:
            refuse(
                f"Column {quoted(self.columns[field].name)} names several {several}: {listed(sorted(values))}. "
                f"Keep the rows of one, or set the option column to '{field}:' to read them all as they are."
            )

    def _find_header(self, head: list[list[str]]) -> Header | None:
        scores = [self._fields.count_known(row) if len(row) > 1 else 0 for row in head]
        if not any(scores):
            return None
        best = scores.index(max(scores))
        # An earlier table is no title: start at it, so that the later header is reported and no row is lost.
        tables = (i for i in range(best - 1) if 2 * scores[i] > max(len(head[i]), 2))
        best = next((i for i in tables if any(map(is_number, head[i + 1]))), best)
        return Header(head[best], best + 1, scores[best])

    def _drop_totals(self, amount: str) -> None:
        """Total is also a company's name, so a row is dropped only if its amount is absent or a sum of rows above."""
        rows, totals = self.columns[amount].rows, set()
        labelled = {i for i, row in enumerate(rows) if row in self.table.total_rows}
        if not labelled:
            return
        values = self.parser.read(self.columns[amount])
        self.report.check()
        whole = part = 0.0
        for i, value in enumerate(values):
            is_name = i - 1 in labelled and i - 1 not in totals  # of a desk such as Total Return, row after row
            is_sum = value is None or (not is_name and any(_same(value, total) for total in (whole, part)))
            if i in labelled and i and is_sum:
                totals.add(i)
                part = 0.0
            else:
                whole, part = whole + (value or 0), part + (value or 0)
        if totals:
            self.report.warn("rows_skipped", f"Rows taken for totals: {listed(rows[i] for i in sorted(totals))}.")
        if doubtful := sorted(labelled - totals):
            message = "Rows that say total but are no sum of the rows above, and so were read as data"
            self.report.warn("possible_total", f"{message}: {listed(rows[i] for i in doubtful)}.")
        dropped = {rows[i] for i in totals}
        self.columns = {field: column.without(dropped) for field, column in self.columns.items()}


def _has_unit(cell: str) -> bool:
    return "%" in cell or "bp" in cell.lower()


def _same(shown: float, total: float) -> bool:
    return math.isclose(shown, total, rel_tol=1e-5)
