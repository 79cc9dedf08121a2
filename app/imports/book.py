"""What files of positions and of obligors share: a row for each entry, under headers that name its fields."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from app.imports.decoding import plain
from app.imports.fields import Fields, rate_unit
from app.imports.numbers import Numbers
from app.imports.options import BookOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.table import Column, Header, Table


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
        if len(currencies := set(map(plain, self.texts("currency"))) - {""}) > 1:
            refuse(
                f"Column {quoted(self.columns['currency'].name)} names several currencies, and amounts are not "
                f"converted: {listed(sorted(currencies))}. If all are in one, set the option column to 'currency:'."
            )

    def texts(self, field: str) -> list[str]:
        return self.columns[field].cells if field in self.columns else [""] * len(self.rows)

    def names(self, field: str) -> list[str]:
        return one_spelling(self.columns[field], self.report) if field in self.columns else self.texts(field)

    def numbers(self, field: str) -> list[float | None]:
        if (column := self.columns.get(field)) is None:
            return [None] * len(self.rows)
        if field not in self._fractions:
            if rate_unit(column.name):
                refuse(f"Column {quoted(column.name)} is a rate, but the {field} must be an amount.")
            return self.parser.read(column)
        unit = "%" if field in self.options.percent else rate_unit(column.name)
        return self.parser.read(column, fraction=True, unit=unit)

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

    def _find_header(self, head: list[list[str]]) -> Header | None:
        scores = [self._fields.count_known(row) if len(row) > 1 else 0 for row in head]
        if not any(scores):
            return None
        best = scores.index(max(scores))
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
            if i in labelled and i and (value is None or any(_same(value, total) for total in (whole, part))):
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


def _same(shown: float, total: float) -> bool:
    return math.isclose(shown, total, rel_tol=1e-5)
