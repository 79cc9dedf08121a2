"""A market request or a backtest, from a file of positions and any number of histories."""

from datetime import date
from typing import Any

import numpy as np
from pydantic import ValidationError

from app.imports.files.currencies import major
from app.imports.histories.factors import Factors, gather
from app.imports.histories.fit import warn_of_stale_spots
from app.imports.histories.library import Library
from app.imports.histories.models import Modelled, modelled
from app.imports.histories.volatilities import IN_PERCENT
from app.imports.holdings.holding import Holdings
from app.imports.holdings.placing import home_currency, positions_in
from app.imports.holdings.reading import read_holdings
from app.imports.needs import Terms, candidates, needs_of
from app.imports.options import MarketOptions
from app.imports.report import Report, listed, quoted, refuse
from app.imports.summary import Summary
from app.imports.uploads import Upload, options_for
from engine.spec import Limits
from engine.spec.market_data import Market

_SAME_DAY = 4  # calendar days between a report and a price: a long weekend
_FITTED = ("id", "spot", "vol", "marginal")


def import_market(
    uploads: list[Upload], options: MarketOptions, limits: Limits, given: Terms | None = None
) -> dict[str, Any]:
    """The request, with `read` and `warnings`. `given` holds what no history tells, such as dividend yields.

    Raises `InvalidRequest`.
    """
    report, given = Report(), given or {}
    book = _read_book([upload for upload in uploads if upload.role == "positions"], options, limits, report)
    histories = [upload for upload in uploads if upload.role != "positions"]
    if not histories:
        refuse("Give at least one history: prices, returns, yields or exchange rates.")
    home = _home(book, histories, options)
    library = Library(histories, candidates(book, options, home, given), options, limits, report.warnings)
    factors = gather(library, needs_of(book, library, home, options, given), options, report)
    _add_terms(factors, book, home, given)
    model = modelled(factors, options, report)
    warn_of_stale_spots(factors.history, report)
    markets = _Markets(factors, model, home, options, _own_spots(book, library, given, report))
    market = markets.on(today := _today(book, factors, options, report))
    parts, summary = model.parts | {"market": market}, Summary(currency=home)
    if book:
        _add_usual_vols(book, factors)
        with book.report.naming_faults():
            positions, summary = positions_in(book, _validated(markets.on(min(book.as_of or today, today))))
        _warn_of_no_rate(positions, market, report)
        parts["positions"] = positions
    summary.history = model.days
    return parts | {"read": summary, "warnings": report.warnings}


def _read_book(uploads: list[Upload], options: MarketOptions, limits: Limits, report: Report) -> Holdings | None:
    if len(uploads) > 1:
        refuse("Give one file of positions. It may hold several tables or sheets.")
    for upload in uploads:
        with Report(upload.name, report.warnings).naming_faults() as own:
            return read_holdings(upload.data, options_for("positions", options), limits, own)
    return None


def _home(book: Holdings | None, histories: list[Upload], options: MarketOptions) -> str | None:
    home = options.currency and options.currency.upper()
    if book:
        with book.report.naming_faults():
            home = home_currency(book, home, converts=True)
    curves = {upload.currency for upload in histories if upload.role == "yields"} - {None}
    if not home and (len(curves) > 1 or any(upload.role == "fx" for upload in histories)):
        refuse("Set the option currency to that of the results.")
    return home or next(iter(curves), None)


def _add_terms(factors: Factors, book: Holdings | None, home: str | None, given: Terms) -> None:
    """Each asset's currency, and the curve of that currency."""
    currencies = {
        each.entry["asset"]: major(each.currency)[0]
        for each in reversed(book.rows if book and home else [])
        if each.currency and "asset" in each.entry
    }
    curves = {curve.get("currency", home): curve["id"] for curve in factors.curves}
    for name, asset in factors.assets.items():
        currency = currencies.get(name) or given.get(name, {}).get("currency") or home
        asset |= {"currency": currency} if currency not in (home, name) and currency in factors.assets else {}
        asset |= {"curve": curves[currency]} if currency in curves else {}
        asset |= {field: value for field, value in given.get(name, {}).items() if field not in (*asset, *_FITTED)}


def _own_spots(book: Holdings | None, library: Library, given: Terms, report: Report) -> dict[str, float]:
    """Returns tell no price, so it comes from the positions. Where they give amounts of money, any will do."""
    spots = dict.fromkeys(library.names("returns"), 0.0)
    spots |= {name: given[name].get("spot") or 0.0 for name in spots if name in given}
    rows = [each for each in book.rows if each.entry.get("asset") in spots] if book else []
    for each in (each for each in rows if "strike" not in each.entry):
        per_unit = (
            each.value / each.size if each.value and each.entry.get("quantity") and each.kind == "stock" else None
        )
        spots[each.entry["asset"]] = abs(each.mark or per_unit or 0) or spots[each.entry["asset"]]
    if lacking := [each.entry["asset"] for each in rows if "quantity" in each.entry and not spots[each.entry["asset"]]]:
        advice = "Give the positions a column of prices, or give them as amounts of money."
        names = listed(map(quoted, dict.fromkeys(lacking)))
        refuse(f"Returns tell no price, and nothing else gives one for {names}. {advice}")
    if not book and not all(spots.values()):
        report.warn("spot_assumed", "Returns tell no price, so the spots of their assets are 1.")
    return {name: spot or 1.0 for name, spot in spots.items()}


def _today(book: Holdings | None, factors: Factors, options: MarketOptions, report: Report) -> date:
    last: date = factors.history.dates[-1].item()
    if not book or not book.as_of or abs((book.as_of - last).days) <= _SAME_DAY:
        return options.as_of or last
    effect = "Spots are that old" if book.as_of > last else "They were valued at those later prices"
    report.warn("report_date", f"The positions are of {book.as_of}, but the histories end on {last}. {effect}.")
    return options.as_of or max(book.as_of, last)


class _Markets:
    """The market as of any date: the last levels up to it, with the fitted terms."""

    def __init__(
        self, factors: Factors, model: Modelled, home: str | None, options: MarketOptions, spots: dict[str, float]
    ) -> None:
        self._factors, self._model, self._spots, self._history = factors, model, spots, factors.history.carried()
        self._head = {name: value for name, value in (("currency", home), ("rate", options.rate)) if value is not None}
        self._today = options.as_of

    def on(self, day: date) -> dict[str, Any]:
        history, factors = self._history, self._factors
        row = -1 if day == self._today else max(int(history.dates.searchsorted(np.datetime64(day), "right")) - 1, 0)
        levels = np.where(history.known[row], history.levels[row], history.levels[-1])
        level = dict(zip(history.names, levels.tolist(), strict=True)) | self._spots
        fitted = dict(zip(history.names, self._model.terms, strict=True))
        lists = {
            "assets": [{"id": name, "spot": level[name]} | fitted[name] | own for name, own in factors.assets.items()],
            "factors": [{"id": name} | own | fitted[name] for name, own in factors.factors.items()],
            "curves": [
                curve | {"zero_rates": np.log([level[name] for name in curve["factors"]]).round(12).tolist()}
                for curve in factors.curves
            ],
        }
        return (
            self._head | {"as_of": str(day)} | {name: rows for name, rows in lists.items() if rows} | self._model.market
        )


def _validated(market: dict[str, Any]) -> Market:
    try:
        return Market.model_validate(
            {name: part for name, part in market.items() if name != "correlation"}, strict=False
        )
    except ValidationError as invalid:
        error = invalid.errors()[0]
        refuse(f"The histories give no valid market, at {'/'.join(map(str, error['loc']))}: {error['msg']}")


def _add_usual_vols(book: Holdings, factors: Factors) -> None:
    """An option with no volatility and no price takes the last of its asset's own series."""
    history, vols = factors.history, {}
    for name, levels in zip(history.names, history.levels.T, strict=True):
        if factors.factors.get(name, {}).get("type") == "implied_vol":
            known = levels[~np.isnan(levels)]
            vols[name] = float(known[-1]) / (100 if np.median(known) > IN_PERCENT else 1)
    for each in book.rows if vols else ():
        each.usual_vol = vols.get(f"{each.entry.get('asset')}.iv")


def _warn_of_no_rate(positions: list[dict[str, Any]], market: dict[str, Any], report: Report) -> None:
    flat = {asset["id"] for asset in market.get("assets", ()) if "curve" not in asset}
    if "rate" not in market and any("strike" in position and position["asset"] in flat for position in positions):
        report.warn("rate_assumed", "Options were priced at an interest rate of 0: set the option rate.")
