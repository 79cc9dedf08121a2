"""A loan book's factor loadings: its own columns of them, or else made from sectors and asset correlations."""

import math
import re
from typing import Any, NamedTuple

from app.imports.files.book import Book
from app.imports.files.fields import key
from app.imports.files.sheet import MOST_CELLS
from app.imports.options import ObligorOptions
from app.imports.report import listed, refuse
from engine.spec.credit import MOST_FACTORS

_LOADING = re.compile(r"(?:factor)?loadings?.*|(?:factor|beta)\d+")

Weights = dict[int, float]  # by sector, counted from 0


class FactorColumns(NamedTuple):
    """The fields of a book's loadings, or else of its sector weights."""

    loadings: list[str]
    weights: list[str]


def loadings_of(
    book: Book, pds: list[float], sectors: list[str], columns: FactorColumns, options: ObligorOptions
) -> list[Any]:
    """Each row's."""
    if any(given := _given_loadings(book, columns.loadings)):
        if "correlation" in book.columns:
            book.report.warn("columns_ignored", "The file has loadings, so its asset correlations were not used.")
        return given
    return _made_loadings(book, pds, _sector_weights(book, sectors, columns.weights), options)


def basel_correlation(pd: float) -> float:
    """The asset correlation of a corporate exposure (Basel II, paragraph 272): 0.24 at a PD of 0, falling to 0.12."""
    weight = math.expm1(-50 * pd) / math.expm1(-50)
    return 0.12 * weight + 0.24 * (1 - weight)


def claim_factor_columns(book: Book) -> FactorColumns:
    """Make a field of each column of loadings, or else of each column of sector weights."""
    free = {i: key(name) for i, name in enumerate(book.table.names) if i not in book.places.values()}
    loadings = [i for i, name in free.items() if _LOADING.fullmatch(name)]
    weights = [] if loadings else [i for i, name in free.items() if re.fullmatch(r"(sector)?weight(?!ed).+", name)]
    if not loadings and not weights and "sector" in book.places:
        # CreditRisk+ files give each sector a column, headed by its name.
        sectors = {key(name) for name in book.table.distinct(book.places["sector"], 10 * MOST_FACTORS)}
        weights = [i for i, name in free.items() if name in sectors]
    if len(loadings + weights) >= MOST_FACTORS:
        refuse(f"The file has {len(loadings + weights):,} columns of factors; the most is {MOST_FACTORS - 1}.")
    # By name, so that the order of the columns does not change the draws.
    fields = {i: f"factor {book.table.names[i]} ({i + 1})" for i in loadings + weights}
    order = sorted(fields, key=lambda i: re.sub(r"\d+", lambda digits: digits[0].zfill(6), free[i]))
    book.places |= {fields[i]: i for i in order}
    return FactorColumns(*([fields[i] for i in order if i in kind] for kind in (loadings, weights)))


def _given_loadings(book: Book, fields: list[str]) -> list[list[float] | None]:
    """Each row's own loadings, or None where all its cells are empty."""
    if not fields:
        return [None] * len(book.rows)
    given: list[list[float] | None] = []
    for i, row in enumerate(zip(*map(book.numbers, fields), strict=True)):
        loadings = [value or 0.0 for value in row]
        if (size := math.hypot(*loadings)) > 1:
            book.fault(i, fields[0], f"the squares of the loadings add up to {size * size:.4g}; the most is 1.")
        given.append(loadings if any(value is not None for value in row) else None)
    if any(given) and None in given:
        book.fault(given.index(None), fields[0], "it has no loadings, though other rows do. Write 0 if it has none.")
    book.report.check()
    return given


def _sector_weights(book: Book, sectors: list[str], fields: list[str]) -> list[Weights]:
    if fields:
        names = listed(book.columns[field].name for field in fields)
        book.report.warn("sector_weights", f"Columns {names} were read as each obligor's weights in the sectors.")
        rows = zip(*map(book.shares, fields), strict=True)
        return [{k: weight for k, weight in enumerate(row) if weight} for row in rows]
    weights = {name: {k: 1.0} for k, name in enumerate(sorted(set(sectors) - {""}))}
    return [weights.get(sector, {}) for sector in sectors]


def _made_loadings(book: Book, pds: list[float], weights: list[Weights], options: ObligorOptions) -> list[list[float]]:
    correlations = book.shares("correlation")
    book.report.check()
    if absent := correlations.count(None):
        book.report.warn(
            "correlation_assumed",
            f"Rows with no loadings and no asset correlation ({absent:,}) got the correlation of Basel's formula for "
            "corporates: 0.24 at a PD of 0, falling to 0.12.",
        )
    sectors = 1 + max((k for row in weights for k in row), default=0)
    between = options.sector_correlation if sectors > 1 else 1.0
    if between < 1:
        if sectors >= MOST_FACTORS or sectors * len(pds) > MOST_CELLS:
            refuse(f"{sectors:,} sectors are too many. Merge some, or set the option sector_correlation to 1.")
        book.report.warn(
            "sector_correlation",
            f"Each of the {sectors} sectors has its own factor, and any two have the correlation {between:g}. "
            "The option sector_correlation sets it; 1 gives Basel's single factor.",
        )
    return [
        _loadings(basel_correlation(pd) if rho is None else rho, row, sectors, between)
        for pd, rho, row in zip(pds, correlations, weights, strict=True)
    ]


def _loadings(correlation: float, weights: Weights, sectors: int, between: float) -> list[float]:
    """Sector k's factor is √between Z₀ + √(1 − between) Zₖ. An obligor loads √correlation on its mix of them."""
    if between == 1:
        return [math.sqrt(correlation)]
    direction = [math.sqrt(between) * sum(weights.values()) if weights else 1.0] + [0.0] * sectors
    for k, weight in weights.items():
        direction[k + 1] = math.sqrt(1 - between) * weight
    scale = math.sqrt(correlation) / (math.hypot(*direction) or 1)
    return [scale * part if part else 0.0 for part in direction]
