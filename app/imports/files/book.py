"""What files of positions and of obligors share: a row for each entry, under headers that name its fields."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

from pydantic import TypeAdapter, ValidationError

from app.imports.files.decoding import plain
from app.imports.files.fields import Fields, rate_unit, squashed
from app.imports.files.numbers import Numbers
from app.imports.files.sheet import Sheet
from app.imports.files.table import Column, Header, Table, is_missing
from app.imports.options import BookOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.spellings import spelled

_NEVER_TINY = ("lgd", "recovery", "correlation", "implied_vol")  # unlike a PD, these are hardly ever below 1%
_TOO_HIGH_FOR_FRACTIONS = 0.1  # the middle of a column's other values, if its unit is the fault and not one row

Suits = Callable[[str, list[str]], bool]  # whether a column's first cells suit a field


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
    """A table's columns by field."""

    def __init__(
        self,
        sheet: Sheet,
        fields: Fields,
        options: BookOptions,
        wanted: str,
        report: Report,
        suits: Suits | None = None,
    ) -> None:
        self.report, self.options, self._fields, self.mapped = report, options, fields, fields.mapped
        self.table = table = Table(sheet, self._find_header, wanted, report)
        self.places = fields.locate(table.names, lambda field, i: not suits or suits(field, table.first_cells(i)))
        self.columns: dict[str, Column] = {}
        self.totals: dict[str, Column] = {}  # the rows that `load` took for totals
        self._in_percent: dict[str, bool] = {}  # whether a field that does not fit seems to be

    def require(self, *choices: str) -> None:
        self._fields.require(self.places, self.table.names, *choices)

    def load(self, *, amounts: list[str], fractions: Collection[str], identity: list[str], most_rows: int) -> None:
        """Read the rows, but for totals of the first of `amounts` that it has. A row is named by its `identity`.

        The decimal mark comes from all numeric fields.
        """
        if odd := [field for field in self.options.percent if field not in fractions]:
            refuse(f"The option percent takes one of {listed(fractions)}, not {quoted(odd[0])}.")
        by_place = self.table.read(self.places.values(), most_rows, ragged=True)
        self.table.warn_of_ignored(self.places.values())
        self.columns = {field: by_place[i] for field, i in self.places.items()}
        self.rows, self._fractions = next(iter(by_place.values())).rows, fractions
        numeric = [field for field in (*amounts, *fractions) if field in self.columns]
        self.parser = Numbers(self.table, [self.columns[field] for field in numeric], self.options.decimal, self.report)
        if self.table.totals:
            self._drop_totals(numeric[0], next((self.texts(f) for f in identity if f in self.columns), self.texts("")))
        self.require_one("as_of", "dates, whose books would be added up")

    def drop(self, reason: str, rows: Collection[int]) -> None:
        """Skip some rows, and say so."""
        if dropped := set(rows):
            self.report.warn("rows_skipped", f"Rows taken for {reason}: {listed(sorted(dropped))}.")
            self.report.skip(reason, dropped)
            self.columns = {field: column.without(dropped) for field, column in self.columns.items()}
            self.rows = [row for row in self.rows if row not in dropped]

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
        return field in self.columns and (bool(self._unit(field)) or any(map(_has_unit, self.texts(field))))

    def numbers(self, field: str, *, mixed: bool = False) -> list[float | None]:
        if (column := self.columns.get(field)) is None:
            return [None] * len(self.rows)
        if field not in self._fractions:
            if rate_unit(column.name):
                refuse(f"Column {quoted(column.name)} is a rate, but the {field} must be an amount.")
            return self.parser.read(column, mixed=mixed)
        values = self.parser.read(column, fraction=True, unit=self._unit(field))
        if self.in_percent(field):
            self._warn_of_doubtful_units(field, values)
        return values

    def shares(self, field: str) -> list[float | None]:
        """Numbers from 0 to 1."""
        values = self.numbers(field)
        for i, value in enumerate(values):
            if value is not None and not 0 <= value <= 1:
                self.fault(i, field, f"{value:g} must lie between 0 and 1. If it is in percent, put % in the header.")
        return values

    def fault(self, i: int, field: str | None, cause: str) -> None:
        """A fault of the i-th entry."""
        column, self.report.sheet = self.columns.get(field or ""), self.table.sheet.name
        self.report.fault(self.rows[i], column.name if column else None, cause)

    def validate(self, entries: Iterable[tuple[int, dict[str, Any]]], adapter: TypeAdapter[Any]) -> None:
        """Hold the entries to the request's own rules, so that a fault names a cell instead of a JSON pointer."""
        self.report.check()
        for i, entry in entries:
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
                        cause += self._advice_on_unit(field)
                self.fault(i, str(field), cause + ".")
        self.report.check()

    def _advice_on_unit(self, field: str) -> str:
        """To divide a whole column by 100 for one bad row would hide the fault, and make every other row wrong."""
        if field not in self._in_percent:
            column = self.parser.read(self.columns[field], fraction=True, unit=self._unit(field))
            values = sorted(value for value in column if value)
            small = [value for value in values if value <= 1]
            many = len(values) - len(small) >= max(2, len(values) / 10)
            high = not small or (field == "pd" and small[len(small) // 2] >= _TOO_HIGH_FOR_FRACTIONS)
            self._in_percent[field] = (many or high) and not self.in_percent(field)
        if self._in_percent[field]:
            return f". If the column is in percent, set the option percent to {field}"
        return (
            ". The other rows fit, so mend this one" + (field == "pd") * ": a pool takes one obligor's PD, and a count"
        )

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

    def require_one(self, field: str, several: str, spelling: Callable[[str], str] = str.upper) -> None:
        """Refuse a column that holds several values, once each cell has its usual `spelling`."""
        if len(values := {spelling(cell) for cell in set(self.texts(field)) if not is_missing(cell)}) > 1:
            name = quoted(self.columns[field].name)
            refuse(f"Column {name} names several {several}: {listed(sorted(values))}. Keep the rows of one.")

    def _find_header(self, head: list[list[str]]) -> Header | None:
        scores = [len(self._fields.known(row)) if len(row) > 1 else 0 for row in head]
        if not any(scores):
            return None
        best = scores.index(max(scores))
        return Header(head[best], best + 1, scores[best])

    def _drop_totals(self, amount: str, names: list[str]) -> None:
        """Total is also a company's name, so a row is dropped only if its amount is absent or a sum of rows above.

        A row with a name of its own is a total only if its label says nothing else.
        """
        labels, bare = self.table.totals, spelled("rows", "total")
        labelled = {
            i
            for i, (row, name) in enumerate(zip(self.rows, names, strict=True))
            if row in labels and (is_missing(name) or name == labels[row] or bare.fullmatch(squashed(labels[row])))
        }
        values, totals = self.numbers(amount, mixed=True) if labelled else [], set()
        self.report.check()
        whole = part = 0.0
        for i, value in enumerate(values):
            is_name = i - 1 in labelled and i - 1 not in totals  # of a desk such as Total Return, row after row
            is_sum = value is None or (not is_name and any(_same(value, total) for total in (whole, part)))
            if i in labelled and (is_sum or (is_missing(names[i]) and any(names))) and (i or value is None):
                totals.add(i)
                part = 0.0
            else:
                whole, part = whole + (value or 0), part + (value or 0)
        if doubtful := sorted(labelled - totals):
            message = "Rows that say total but are no sum of the rows above, and so were read as data"
            self.report.warn("possible_total", f"{message}: {listed(self.rows[i] for i in doubtful)}.")
        others = {row for i, row in enumerate(self.rows) if i not in totals}
        self.totals = {field: column.without(others) for field, column in self.columns.items()}
        self.drop("totals", [self.rows[i] for i in totals])


def _has_unit(cell: str) -> bool:
    return "%" in cell or "bp" in cell.lower()


def _same(shown: float, total: float) -> bool:
    return math.isclose(shown, total, rel_tol=1e-5)
