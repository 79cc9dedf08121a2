"""A history of yields as one of zero rates."""

import re

import numpy as np

from app.imports.histories.history import History
from app.imports.options import MarketOptions
from app.imports.report import Report, listed, quoted, refuse
from engine.fitting.returns import Floats
from engine.fitting.yields import zero_rates
from engine.spec.positions import LONGEST_EXPIRY

UNITS = {"percent": "%", "bp": "bp", "fraction": None}
_TENOR = re.compile(r"(?<![\d.])(\d{1,3}(?:\.\d{1,4})?)[ _-]?(d|w|m|y|)[a-z]*\W*$")
_PER_YEAR = {"d": 365, "w": 52, "m": 12, "y": 1, "": 1}
_ALL_TINY, _HIGHEST = 0.002, 0.9  # a curve that never passes the first is probably in fractions


def tenors_among(names: list[str]) -> dict[str, str]:
    """Headers such as `3 Mo`, `10Y` or `DGS10`, by plain name, each with its tenor as an id such as `3m`."""
    tenors = {}
    for name in names:
        if not (found := _TENOR.search(re.sub(r"\(.{0,9}\)", "", name[-40:].lower()))) or not float(found[1]):
            refuse(f"The header {quoted(name)} is no tenor. Name each column like 3M, 6 Mo or 10 Yr.")
        years = float(found[1]) / _PER_YEAR[found[2]]
        if years > LONGEST_EXPIRY:
            refuse(f"The header {quoted(name)} would be a tenor of {years:g} years. Give its unit, as in 120M.")
        tenors[name.lower()] = f"{years:g}y" if years >= 1 else f"{years * 12:.3g}m"
    return tenors


def years_of(tenor: str) -> float:
    return float(tenor[:-1]) / _PER_YEAR[tenor[-1]]


def zero_history(yields: History, options: MarketOptions, report: Report) -> History:
    counts = dict(zip(yields.names, yields.known.sum(axis=0).tolist(), strict=True))
    if not (names := sorted((name for name in counts if counts[name]), key=years_of)):
        refuse("The file holds no yields.")
    yields = yields.of(names)
    yields = yields.on(yields.known[:, yields.known.sum(axis=0).argmax()])
    _check_unit(float(np.nanmax(np.abs(yields.levels))), options)
    tenors = np.array(list(map(years_of, names)))
    rates = _filled(yields, tenors, report)
    if options.yield_type != "zero":
        with np.errstate(all="ignore"):
            rates = zero_rates(tenors, rates, 2 if options.yield_type == "par" else 1)
    for i in np.flatnonzero(~(np.abs(rates) < 1).all(axis=1))[:1]:
        refuse(f"No curve prices the bonds of {yields.dates[i]} at par. Mend that row, or set the option yield_type.")
    return History(yields.dates, names, rates)


def _check_unit(highest: float, options: MarketOptions) -> None:
    if highest > _HIGHEST or (highest < _ALL_TINY and not options.yield_unit):
        advice = "Set the option yield_unit to percent, fraction or bp."
        refuse(f"Read as {options.yield_unit or 'percent'}, the highest yield is {highest:.2%}. {advice}")


def _filled(yields: History, tenors: Floats, report: Report) -> Floats:
    """A missing yield is its neighbours' line, plus its distance from that line on the nearest dates: so none jumps."""
    levels, whole, days = yields.levels.copy(), yields.known.all(axis=0), np.arange(len(yields.dates))
    shares = np.array([np.interp(tenors, tenors[whole], unit) for unit in np.eye(whole.sum())])
    lines = levels[:, whole] @ shares
    for j in np.flatnonzero(~whole):
        if (known := yields.known[:, j]).any():
            levels[:, j] = lines[:, j] + np.interp(days, days[known], (levels - lines)[known, j])
        else:
            levels[:, j] = lines[:, j]
    if gapped := yields.gaps(" days"):
        report.warn("tenors_filled", f"Missing yields were filled in from the tenors beside them: {listed(gapped)}.")
    return levels
