"""All the histories of one import, each read for what it is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import numpy as np

from app.imports.files.currencies import currency_named
from app.imports.files.decoding import plain
from app.imports.histories.calendar import joined, trading_days, without_padding
from app.imports.histories.curves import UNITS, tenors_among, zero_history
from app.imports.histories.exchange_rates import pairs_among
from app.imports.histories.history import History
from app.imports.histories.reading import Wanted, read_history
from app.imports.histories.returns import levels_from, warn_of_gross_returns
from app.imports.histories.volatilities import named_series
from app.imports.options import FileOptions, MarketOptions
from app.imports.report import Report, refuse
from app.imports.uploads import Role, Upload, options_for
from engine.spec import Limits
from engine.spec.factors import MOST_TENORS
from engine.spec.result import Notice

_MOST_PAIRS = 1_000  # of currencies: far more than any bank publishes


@dataclass
class Source:
    """A file's history, or that of several files that share their series."""

    upload: Upload
    report: Report
    history: History


class Library:
    """`assets` has the names that each asset of the book may go under, or is None for all that the files hold."""

    def __init__(
        self,
        uploads: list[Upload],
        assets: list[list[str]] | None,
        options: MarketOptions,
        limits: Limits,
        warnings: list[Notice],
    ) -> None:
        names = [name for each in assets or () for name in each][::-1]
        self._names = None if assets is None else {plain(name): name for name in names}
        self._order = {plain(name): -i for i, name in enumerate(names)}
        firsts = {each[0] for each in assets or () if each}
        is_alone = len(firsts) == sum(upload.role in ("prices", "returns") for upload in uploads) == 1
        self._only_asset = firsts.pop() if is_alone else None
        self._options, self._limits = options, limits
        self.seen: list[str] = []  # every asset of the files, needed or not
        self.sources: list[Source] = []
        for upload in uploads:
            with Report(upload.name, warnings).naming_faults() as report:
                self._add(upload, report)
        for source in self.of("yields"):
            with source.report.naming_faults():
                source.history = zero_history(source.history, options, source.report)

    def of(self, *roles: Role) -> list[Source]:
        return [source for source in self.sources if source.upload.role in roles]

    def names(self, *roles: Role) -> list[str]:
        return list(dict.fromkeys(name for source in self.of(*roles) for name in source.history.names))

    def _add(self, upload: Upload, report: Report) -> None:
        options: FileOptions = options_for(upload.role, self._options)
        history = read_history(upload.data, options, self._wanted(upload), self._limits, report)
        if upload.role == "prices":
            warn_of_gross_returns(history, report)
        if not history.names:
            report.warn("file_unused", "It has no series that the book needs.")
            return
        if upload.role == "yields" and not upload.currency:
            codes = {currency_named(word) for word in re.findall(r"\b[A-Z]{3}(?![A-Za-z])", upload.name)} - {None}
            upload = replace(upload, currency=codes.pop() if len(codes) == 1 else None)
        history = levels_from(history, self._options) if upload.role == "returns" else history
        for source in self.sources:
            alike = (source.upload.role, source.upload.currency) == (upload.role, upload.currency)
            if alike and upload.role != "returns" and not set(source.history.names).isdisjoint(history.names):
                source.history = joined(source.history, history)
                return
        self.sources.append(Source(upload, report, history))

    def _wanted(self, upload: Upload) -> Wanted:
        options, most, stem = self._options, self._limits.max_factors, PurePath(upload.name).stem[:200] or "asset"
        if upload.role == "yields":
            unit = UNITS[options.yield_unit or "percent"]
            return Wanted(tenors_among, stem, MOST_TENORS, is_signed=True, is_rate=True, unit=unit)
        if upload.role == "fx":
            return Wanted(partial(pairs_among, options=options), stem, _MOST_PAIRS)
        if upload.role == "implied_vols":
            return Wanted(self._volatility_series, stem, most, is_rate=True)
        unit = "%" if options.returns_as == "percent" else None
        is_returns = upload.role == "returns"
        return Wanted(self._assets, self._lone_asset(stem), most, is_signed=is_returns, is_rate=is_returns, unit=unit)

    def _lone_asset(self, stem: str) -> str:
        """A file of one asset is named after it, unless it is the only file, for a book of one asset."""
        known = self._names or {}
        words = [plain(stem), *re.split(r"[\W_]+", plain(stem))]
        named = next((known[word] for word in words if word in known), None)
        return named or self._only_asset or stem

    def _assets(self, names: list[str]) -> dict[str, str]:
        self.seen += names
        return self._among(names, lambda name: False)

    def _volatility_series(self, names: list[str]) -> dict[str, str]:
        named = set(named_series(self._options).values())
        return self._among(names, lambda name: len(names) == 1 or name in named)

    def _among(self, names: list[str], is_lent: Callable[[str], bool]) -> dict[str, str]:
        """In the book's order and spelling."""
        present = {plain(name): name for name in names}
        if self._names is None:
            return present
        needed = sorted((name for name in present if name in self._names), key=self._order.__getitem__)
        lent = {name: own for name, own in present.items() if is_lent(name) and name not in self._names}
        return {name: self._names[name] for name in needed} | lent


def cleaned(source: Source, names: list[str]) -> History:
    """Its real days, of those series. A yield may stay unchanged for weeks, so it is never taken for padding.

    A rate r becomes the level exp(r), whose log return is the rate's absolute move.
    """
    history = source.history.of(names)
    if source.upload.role == "yields":
        return replace(history, levels=np.exp(history.levels))
    history = trading_days(history, source.report)
    if not len(history.dates):
        refuse(f"{source.upload.name}: It has no figures for {', '.join(names[:5])}.")
    return history if source.upload.role == "returns" else without_padding(history, source.report)
