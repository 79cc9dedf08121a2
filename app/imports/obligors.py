"""A loan book from a CSV file."""

import math
from collections.abc import Iterable
from statistics import median
from typing import Any

from pydantic import TypeAdapter

from app.imports.files.book import Book
from app.imports.files.currencies import currency_of_cell
from app.imports.files.fields import Fields
from app.imports.files.sections import choose_tables
from app.imports.files.sheet import open_sheets
from app.imports.loadings import claim_factor_columns, loadings_of
from app.imports.options import ObligorOptions
from app.imports.ratings import check_pds, with_rated_pds
from app.imports.report import Report, listed, quoted, refuse
from app.imports.spellings import SPELLINGS
from app.imports.summary import Summary
from engine.spec import Limits
from engine.spec.credit import Obligor

_HEADERS = SPELLINGS["headers"]["obligors"] | SPELLINGS["headers"]["book"]
_FRACTIONS = ["pd", "lgd", "recovery", "correlation"]
_HIGH_PD = 0.2
_OUTLIER = 20  # times the next PD
_OBLIGOR = TypeAdapter(Obligor)


def import_obligors(data: bytes, options: ObligorOptions, limits: Limits) -> dict[str, Any]:
    """`{"obligors", "read", "warnings"}`. Raises `InvalidRequest`."""
    book = _open(data, options, limits)
    factors = claim_factor_columns(book)
    fractions = [*_FRACTIONS, *factors.loadings, *factors.weights]
    book.load(amounts=["exposure", "count"], fractions=fractions, identity=["id"], most_rows=limits.max_obligors)
    book.require_one("currency", "currencies, and exposures are not converted", currency_of_cell)
    sectors = book.groups("sector")
    entries = _read_entries(book, sectors, options)
    book.validate(enumerate(entries), _OBLIGOR)
    check_pds(book, pds := [entry["pd"] for entry in entries])
    _warn_of_odd_pds(book, entries)
    for entry, row in zip(entries, loadings_of(book, pds, sectors, factors, options), strict=True):
        entry["loadings"] = row
    obligors = _merge_loans(book, entries)
    summary = Summary(
        counts={"loan": len(entries), "obligor": sum(each.get("count", 1) for each in obligors)},
        long_value=math.fsum(each["exposure"] * each.get("count", 1) for each in obligors),
        columns={field: column.name for field, column in book.columns.items()},
        skipped=book.report.skipped,
    )
    return {"obligors": obligors, "read": summary, "warnings": book.report.warnings}


def _open(data: bytes, options: ObligorOptions, limits: Limits) -> Book:
    fields, report = Fields(_HEADERS, options.column), Report()
    first, *others = choose_tables(
        open_sheets(data, options.encoding, limits, report),
        fields,
        lambda table: fields.has(table.header, "exposure") and fields.has(table.header, "pd", "rating"),
        options.table,
        report,
    )
    if others:
        refuse(f"Tables {listed([first, *others])} each hold loans. Set the option table to one, or join them.")
    book = Book(first.sheet, fields, options, "It needs columns for the exposure (or EAD) and the PD.", report)
    book.require("exposure")
    if "pd" not in book.places and "rating" in book.places and not options.rating_pd:
        refuse("The file has ratings and no PDs. Set the option rating_pd for each, as in BBB=0.2%.")
    book.require("pd", "rating")
    if options.lgd is None:
        book.require("lgd", "recovery")
    return book


def _read_entries(book: Book, sectors: list[str], options: ObligorOptions) -> list[dict[str, Any]]:
    recoveries = book.shares("recovery")
    lgds = [
        lgd if lgd is not None else options.lgd if recovery is None else round(1 - recovery, 15)
        for lgd, recovery in zip(book.numbers("lgd"), recoveries, strict=True)
    ]
    values: dict[str, Iterable[Any]] = {
        "id": book.ids(),
        "count": [int(count) if count is not None and count.is_integer() else count for count in book.numbers("count")],
        "exposure": book.numbers("exposure"),
        "pd": with_rated_pds(book, book.numbers("pd"), options.rating_pd),
        "lgd": lgds,
        "group": [group or sector for group, sector in zip(book.names("group"), sectors, strict=True)],
    }
    return [
        {field: value for field, value in zip(values, row, strict=True) if value is not None and value != ""}
        | {"loadings": []}
        for row in zip(*values.values(), strict=True)
    ]


def _warn_of_odd_pds(book: Book, entries: list[dict[str, Any]]) -> None:
    """A PD of 0.5 that means 0.5% breaks no rule."""
    pds = sorted(entry["pd"] for entry in entries)
    if "pd" in book.options.percent and len(pds) > 2 and pds[-1] > max(0.01, _OUTLIER * pds[-2]):
        message = "Only one PD in the file is above 1, and far above the others. If that row is the fault, mend it"
        book.report.warn("tiny_percentages", f"{message}, and leave out the option percent.")
    if not book.in_percent("pd") and (middle := median(pds)) >= _HIGH_PD:
        advice = "If the column is in percent, set the option percent to pd."
        book.report.warn("high_pd", f"Half of the PDs are {middle:.0%} or more. {advice}")


def _merge_loans(book: Book, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Loans to one borrower default together. Left as separate obligors, they would understate the risk."""
    first: dict[str, int] = {}
    kept, merged = [], []
    for i, loan in enumerate(entries):
        if "id" not in loan or (earlier := first.setdefault(loan["id"], i)) == i:
            kept.append(loan)
            continue
        obligor = entries[earlier]
        if differing := [name for name in ("pd", "loadings", "group", "count") if loan.get(name) != obligor.get(name)]:
            advice = "Make them agree. If they are different obligors, set the option column to 'id:'."
            place = f"is also in row {book.rows[earlier]}, with another {differing[0]}"
            book.fault(i, "id", f"{quoted(loan['id'])} {place}. {advice}")
        elif exposure := obligor["exposure"] + loan["exposure"]:
            loss = obligor["exposure"] * obligor["lgd"] + loan["exposure"] * loan["lgd"]
            obligor.update(exposure=exposure, lgd=min(loss / exposure, 1.0))
        merged.append(loan["id"])
    book.report.check()
    if merged:
        names = listed(dict.fromkeys(merged), 5)
        book.report.warn(
            "loans_merged", f"Rows of the same obligor were added up, so that they default together: {names}."
        )
    return kept
