"""Short ways to call the importers."""

from collections.abc import Callable

import numpy as np
import pytest

from app.imports.obligors import import_obligors
from app.imports.options import ObligorOptions, PositionOptions, PriceOptions
from app.imports.positions import import_positions
from app.imports.prices import import_prices
from engine.spec import InvalidRequest, Limits


def _importer(function: Callable, options_type: type) -> Callable[..., dict]:
    def read(text: str | bytes, limits: Limits | None = None, **options: object) -> dict:
        part = function(text.encode() if isinstance(text, str) else text, options_type(**options), limits or Limits())
        warnings = {}
        for warning in part["warnings"]:
            warnings[warning.code] = warnings.get(warning.code, "") + warning.message
        return part | {"warnings": warnings}

    return read


positions = _importer(import_positions, PositionOptions)
obligors = _importer(import_obligors, ObligorOptions)
prices = _importer(import_prices, PriceOptions)


def refusal(importer: Callable, text: str | bytes, **options: object) -> str:
    with pytest.raises(InvalidRequest) as refused:
        importer(text, **options)
    return " ".join(fault.detail for fault in refused.value.faults)


def price_rows(returns: np.ndarray) -> list[list[str]]:
    """A wide file's rows, with assets S0, S1, … on weekdays from Tuesday 2 January 1990."""
    levels = 100 * np.exp(np.vstack([np.zeros(returns.shape[1]), returns.cumsum(axis=0)]))
    days = np.busday_offset("1990-01-02", np.arange(len(levels)))
    header = ["Date", *(f"S{j}" for j in range(returns.shape[1]))]
    return [header, *([str(day), *(f"{price:.12g}" for price in row)] for day, row in zip(days, levels, strict=True))]


def text_of(rows: list[list[str]], separator: str = ",") -> str:
    return "".join(separator.join(row) + "\n" for row in rows)
