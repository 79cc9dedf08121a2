"""Which series of the histories a book needs: its assets, and the currencies that it and its curves are in."""

from typing import Any

import numpy as np

from app.imports.files.currencies import major
from app.imports.files.decoding import plain
from app.imports.histories.exchange_rates import routes
from app.imports.histories.factors import Needs, refuse_unpriced
from app.imports.histories.library import Library
from app.imports.holdings.holding import OPTIONS, Holdings
from app.imports.holdings.placing import name_assets, names_of
from app.imports.holdings.symbols import currency_symbol
from app.imports.options import MarketOptions
from app.imports.report import listed, refuse

Terms = dict[str, dict[str, Any]]  # fields of assets, by id


def candidates(book: Holdings | None, options: MarketOptions, home: str | None, given: Terms) -> list[list[str]] | None:
    """Before the histories are read: the names that each asset may go under, or None if every series is wanted."""
    if not book and not options.asset:
        return None
    held = [names_of(each) for each in book.rows] if book else []
    return [*held, *([name] for name in (*options.asset, *_foreign(book, home, given)))]


def needs_of(book: Holdings | None, library: Library, home: str | None, options: MarketOptions, given: Terms) -> Needs:
    """Once they are read. Each holding gets its asset."""
    priced = library.names("prices", "returns")
    currencies = list(routes(library.names("fx"), home)) if home else []
    known = {plain(name): name for name in (*currencies, *priced)}
    if absent := [name for name in options.asset if plain(name) not in known]:
        refuse_unpriced(absent, library)
    wanted = [known[plain(name)] for name in options.asset]
    of_curves = [code for source in library.of("yields") if (code := source.upload.currency) and code != home]
    if absent := [code for code in of_curves if code not in known.values()]:
        advice = "Give a history of it among the fx files."
        refuse(f"There is no exchange rate for the yields in {listed(absent)}. {advice}")
    if not book:
        live = [name for name in known.values() if name in priced or _is_quoted(library, name, home)]
        foreign = [code for code in _foreign(None, home, given) if code in live]
        assets = list(dict.fromkeys([*(wanted or live), *of_curves, *foreign]))
        return Needs(assets, [name for name in assets if name in priced], home)
    with book.report.naming_faults():
        held = {plain(name) for each in book.rows if not each.is_cash_unless_priced for name in names_of(each)}
        if unpriced := name_assets(book, {name: own for name, own in known.items() if own in priced or name in held}):
            refuse_unpriced([each.entry["asset"] for each in unpriced], library)
    assets = [each.entry["asset"] for each in book.rows if "asset" in each.entry]
    foreign = [known[plain(code)] for code in (*_foreign(book, home, given), *of_curves) if plain(code) in known]
    with_options = dict.fromkeys(each.entry["asset"] for each in book.rows if each.kind in OPTIONS)
    return Needs(list(dict.fromkeys([*assets, *wanted, *foreign])), list(with_options), home)


def _foreign(book: Holdings | None, home: str | None, given: Terms) -> list[str]:
    rows = book.rows if book and home else []
    named = [each.currency for each in rows] + [each.value_currency for each in rows]
    named += [currency_symbol(each.name) for each in rows if each.kind == "cash" or each.is_cash_unless_priced]
    codes: list[Any] = [major(code)[0] for code in dict.fromkeys(named) if code]
    codes += [each.get("currency") for each in given.values()]
    return list(dict.fromkeys(code for code in codes if isinstance(code, str) and code != home))


def _is_quoted(library: Library, currency: str, home: str | None) -> bool:
    """Whether it still has a rate on the last day."""
    histories = [source.history for source in library.of("fx")]
    ended = {history.names[j] for history in histories for j in np.flatnonzero(~history.known[-1])}
    return ended.isdisjoint(routes(library.names("fx"), home or "")[currency])
