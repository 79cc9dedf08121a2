"""The parts of a request that the command's files of holdings and histories give."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click
from pydantic import ValidationError

from app.imports.options import BookOptions, FileOptions, MarketOptions, ObligorOptions, PositionOptions
from app.imports.uploads import ROLES, Upload
from engine.spec import Fault, InvalidRequest, Limits
from engine.spec.json_text import as_utf8
from engine.spec.market_data import Market
from engine.spec.result import Notice

Flags = dict[str, Any]
_Options = TypeVar("_Options", bound=FileOptions)

HISTORIES = ROLES[1:]
_REFITTED = ("assets", "factors", "correlation")
_OPTION = re.compile(rf"[Tt]he option ({'|'.join(MarketOptions.model_fields | ObligorOptions.model_fields)})\b")
# What else the command says in its own way.
_PHRASES = {
    "Give the file as the returns": "Give the file with --returns",
    "give the file as the returns": "give the file with --returns",
    "among the fx files": "with --fx",
    ", and the horizon's days_per_year with it": "",
    "--rating-pd for each, as in BBB=0.2%": "--ratings to a table of them, or --rating-pd for each, as in BBB=0.2%",
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def paths_of(flags: Flags, name: str) -> list[str]:
    """Those of a flag that may be absent, or repeatable."""
    return [flags[name]] if isinstance(flags.get(name), str) else list(flags.get(name, ()))


def read_file(path: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise click.UsageError(f"Cannot read {path}: {error.strerror}.") from None


def part_of(request: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(part := request.setdefault(name, {}), dict):
        raise InvalidRequest([Fault(f"/{name}", "It must be an object.")])
    return part


def rows_of(part: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """The well-formed entries of a list. Validation reports the rest."""
    rows = part.get(name)
    return [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []


def add_imports(request: dict[str, Any], flags: Flags, limits: Limits) -> list[Notice]:
    """Gives their warnings. Each importer is loaded only when its file is given: a fit needs SciPy."""
    if "obligors" in flags:
        from app.imports.obligors import import_obligors
        from app.imports.ratings import read_rating_table

        options = options_of(ObligorOptions, flags)
        if "ratings" in flags:
            options.rating_pd[:0] = imported(flags["ratings"], read_rating_table, BookOptions(), limits)
        path, kind, part = flags["obligors"], "credit", imported(flags["obligors"], import_obligors, options, limits)
    elif "series" in flags:
        from app.imports.forecasts import import_forecasts

        path, kind, importer = flags["series"], "backtest", partial(import_forecasts, level=flags["level"][0])
        part = imported(path, importer, options_of(BookOptions, flags), limits)
        part["series"]["overlap"] = flags.get("days", 1)
    elif any(name in flags for name in HISTORIES):
        return _add_market(request, flags, limits)
    elif "positions" in flags:
        from app.imports.positions import import_positions

        path, kind = flags["positions"], "market"
        importer = partial(import_positions, market=_market_of(request, flags))
        part = imported(path, importer, options_of(PositionOptions, flags), limits)
    else:
        return []
    warnings = reworded(part.pop("warnings"), f"{name_of(path)}: ")
    request |= {"kind": request.get("kind", kind)} | part
    return warnings


def name_of(path: str) -> str:
    return "standard input" if path == "-" else Path(path).name.encode(errors="replace").decode()


def _with_flags(message: str) -> str:
    """An import's message names an option, such as `date_order`. Here that is the flag `--date-order`."""
    message = _OPTION.sub(lambda option: flag_of(option[1]), message)
    for phrase, own in _PHRASES.items():
        message = message.replace(phrase, own)
    return message


def reworded(warnings: list[Notice], prefix: str = "") -> list[Notice]:
    return [Notice(code=warning.code, message=prefix + _with_flags(warning.message)) for warning in warnings]


def imported(
    path: str, importer: Callable[..., Any], options: FileOptions, limits: Limits, data: bytes | None = None
) -> Any:
    try:
        return importer(read_file(path) if data is None else data, options, limits)
    except InvalidRequest as invalid:
        raise InvalidRequest(Fault(name_of(path), _with_flags(fault.detail)) for fault in invalid.faults) from None


def options_of(kind: type[_Options], flags: Flags) -> _Options:
    try:
        return kind(**{name: value for name, value in flags.items() if name in kind.model_fields})
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise click.UsageError(f"{flag_of(str(error['loc'][0]))}: {error['msg']}.") from None


def _market_of(request: dict[str, Any], flags: Flags) -> Market | None:
    """The request file's, if it is valid. If not, validation says why."""
    market = part_of(request, "market") | {name: flags[name] for name in ("rate", "as_of") if name in flags}
    with suppress(ValidationError):
        return Market.model_validate_json(as_utf8(market | {"correlation": None}))
    return None


def _uploads(flags: Flags) -> list[Upload]:
    uploads = []
    for role in ROLES:
        for path in paths_of(flags, role):
            labelled = re.fullmatch(r"([A-Za-z]{3})=(.+)", path) if role == "yields" else None
            currency, file = (labelled[1].upper(), labelled[2]) if labelled else (None, path)
            uploads.append(Upload(role, name_of(file), read_file(file), currency))
    return uploads


def _add_market(request: dict[str, Any], flags: Flags, limits: Limits) -> list[Notice]:
    """The fit replaces assets, factors and correlation. What no history tells, and a stated `dof`, stay."""
    from app.imports.market import import_market

    market, model, horizon = (part_of(request, name) for name in ("market", "model", "horizon"))
    stated = {name: market.get(name) for name in ("rate", "as_of", "currency")} | {"days": horizon.get("days")}
    stated |= {"kind": request.get("kind"), "window": request.get("window"), "model": model.get("type")}
    stated |= {name: model.get(name) for name in ("volatility", "decay", "age_decay")}
    if "positions" not in flags:
        held = (row.get("asset") or row.get("currency") for row in rows_of(request, "positions"))
        stated["asset"] = [name for name in dict.fromkeys(map(str, filter(None, held))) if name != stated["currency"]]
    options = options_of(MarketOptions, {name: value for name, value in stated.items() if value is not None} | flags)
    try:
        part = import_market(_uploads(flags), options, limits, {str(r.get("id")): r for r in rows_of(market, "assets")})
    except InvalidRequest as invalid:
        raise InvalidRequest(Fault("", _with_flags(fault.detail)) for fault in invalid.faults) from None
    fitted, is_same = part["model"], model.get("type") == part["model"]["type"] != "historical"
    kept = {name: value for name, value in model.items() if is_same or name in ("shocks", "price_cap")}
    part["model"] = fitted if fitted["type"] == "historical" else fitted | kept
    part["market"] = {name: value for name, value in market.items() if name not in _REFITTED} | part["market"]
    part["horizon"] |= horizon
    if replays := part.pop("measures", {}).get("scenarios"):
        measures = part_of(request, "measures")
        measures["scenarios"] = [*rows_of(measures, "scenarios"), *replays]
    warnings = reworded(part.pop("warnings"))
    request |= part
    has_options = "positions" not in flags and any("strike" in row for row in rows_of(request, "positions"))
    if has_options and not {"rate", "curves"} & part["market"].keys():
        warnings.append(
            Notice(code="rate_assumed", message="Options were priced at an interest rate of 0: set --rate.")
        )
    return warnings
