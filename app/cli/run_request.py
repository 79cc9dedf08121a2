"""The request that `tailgauge run` sends: a JSON file, then CSV files, then flags, each over the last."""

import json
import re
import sys
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

import click
from pydantic import ValidationError

from app.imports.options import FileOptions, ObligorOptions, PositionOptions, PriceOptions
from engine.spec import Fault, InvalidRequest, Limits
from engine.spec.json_text import as_utf8, repeated_key_faults, syntax_fault
from engine.spec.result import Notice

Flags = dict[str, Any]

_DEFAULT_DAYS = 10
_MOST_GROUPS_UNASKED = 5_000
_PRICE_FIELDS = ("date", "ticker", "price")
_FILES = ("file", "positions", "prices", "obligors")
_PLACES = {
    "label": ("label",),
    "days": ("horizon", "days"),
    "rate": ("market", "rate"),
    "as_of": ("market", "as_of"),
    "level": ("measures", "levels"),
    "threshold": ("measures", "thresholds"),
    "confidence": ("measures", "confidence"),
    "contributions": ("measures", "contributions"),
    "method": ("simulation", "method"),
    "precision": ("simulation", "relative_error"),
    "samples": ("simulation", "samples"),
    "max_seconds": ("simulation", "max_seconds"),
    "seed": ("simulation", "seed"),
}
_BUDGETS = ("relative_error", "samples")
_NEEDS = {
    "prices": ("model", "volatility", "decay", "periods_per_year"),
    "positions": ("exercise", "multiplier"),
    "obligors": ("lgd", "sector_correlation"),
}
_OPTION = re.compile(rf"[Tt]he option ({'|'.join(chain(FileOptions.model_fields, ['percent'], *_NEEDS.values()))})\b")


def build_request(flags: Flags, limits: Limits) -> tuple[bytes, list[Notice]]:
    """The request's JSON, and the imports' warnings. A file that nothing changes goes as it is."""
    if not any(name in flags for name in _FILES):
        if sys.stdin.isatty():
            raise click.UsageError("Give a request file, or --positions with --prices, or --obligors.")
        flags = flags | {"file": "-"}
    _check_flags(flags)
    if not any(name in flags for name in (*_FILES[1:], *_PLACES)):
        return _read(flags["file"]), []
    request = _load(_read(flags["file"])) if "file" in flags else {}
    warnings = _add_imports(request, flags, limits)
    if "file" not in flags:
        _add_defaults(request, flags)
    _override(request, flags)
    has_options = any("strike" in position for position in _rows(request, "positions"))
    if has_options and "prices" in flags and "rate" not in request["market"]:
        message = "Options were priced at an interest rate of 0: set --rate."
        warnings.append(Notice(code="rate_assumed", message=message))
    return as_utf8(request), warnings


def _check_flags(flags: Flags) -> None:
    if sum(flags.get(name) == "-" for name in _FILES) > 1:
        raise click.UsageError("Only one file can be standard input.")
    if "obligors" in flags and ("positions" in flags or "prices" in flags):
        raise click.UsageError("--obligors makes a credit request, --positions and --prices a market one: give one.")
    if "file" not in flags and ("positions" in flags) != ("prices" in flags):
        raise click.UsageError("--positions and --prices need each other, or a request file with the other part.")
    if "precision" in flags and "samples" in flags:
        raise click.UsageError("Give one budget: --precision or --samples.")
    for file, names in _NEEDS.items():
        for name in names:
            if name in flags and file not in flags:
                raise click.UsageError(f"{_flag(name)} applies to the file of --{file}, and there is none.")


def _read(path: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise click.UsageError(f"Cannot read {path}: {error.strerror}.") from None


def _load(body: bytes) -> dict[str, Any]:
    text = as_utf8(body)
    try:
        request = json.loads(text)
        faults = list(repeated_key_faults(text)) if isinstance(request, dict) else [Fault("", "It must be an object.")]
    except (ValueError, RecursionError) as error:
        faults = [syntax_fault(text, str(error))]
    if faults:
        raise InvalidRequest(faults)
    return request


def _part(request: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(part := request.setdefault(name, {}), dict):
        raise InvalidRequest([Fault(f"/{name}", "It must be an object.")])
    return part


def _rows(part: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """The well-formed entries of a list. Validation reports the rest."""
    rows = part.get(name)
    return [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []


def _add_imports(request: dict[str, Any], flags: Flags, limits: Limits) -> list[Notice]:
    warnings: list[Notice] = []

    def imported(name: str, importer: Callable[..., dict[str, Any]], kind: type[FileOptions], **more: Any) -> Any:
        source = "standard input" if flags[name] == "-" else Path(flags[name]).name
        options = _options(kind, flags | more)
        try:
            part = importer(_read(flags[name]), options, limits)
        except InvalidRequest as invalid:
            raise InvalidRequest(Fault(source, _with_flags(fault.detail)) for fault in invalid.faults) from None
        warnings.extend(
            Notice(code=w.code, message=f"{source}: {_with_flags(w.message)}") for w in part.pop("warnings")
        )
        request.setdefault("kind", "credit" if name == "obligors" else "market")
        return part

    # Each importer is loaded only when its file is given: the fit needs SciPy.
    if "obligors" in flags:
        from app.imports.obligors import import_obligors

        request |= imported("obligors", import_obligors, ObligorOptions)
    if "positions" in flags:
        from app.imports.positions import import_positions

        request |= imported("positions", import_positions, PositionOptions)
    if "prices" in flags:
        from app.imports.prices import import_prices

        held = [asset for row in _rows(request, "positions") if isinstance(asset := row.get("asset"), str)]
        model = flags.get("model") or _part(request, "model").get("type", "normal")
        _merge_fit(request, imported("prices", import_prices, PriceOptions, asset=[*dict.fromkeys(held)], model=model))
    return warnings


def _with_flags(message: str) -> str:
    """An import's message names an option, such as `date_order`. Here that is the flag `--date-order`."""
    return _OPTION.sub(lambda option: _flag(option[1]), message)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _options(kind: type[FileOptions], flags: Flags) -> FileOptions:
    given = {name: value for name, value in flags.items() if name in kind.model_fields}
    # One flag serves both files of a market book: a field's name tells which file it is meant for.
    given["column"] = [c for c in flags.get("column", ()) if c.startswith(_PRICE_FIELDS) == (kind is PriceOptions)]
    try:
        return kind(**given)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise click.UsageError(f"{_flag(str(error['loc'][0]))}: {error['msg']}.") from None


def _merge_fit(request: dict[str, Any], fit: dict[str, Any]) -> None:
    """The fit replaces spots, volatilities and correlation. What prices cannot tell, and a stated `dof`, stay."""
    market, model = _part(request, "market"), _part(request, "model")
    yields = {str(row.get("id")): row["dividend_yield"] for row in _rows(market, "assets") if "dividend_yield" in row}
    for asset in fit["market"]["assets"]:
        if asset["id"] in yields:
            asset["dividend_yield"] = yields[asset["id"]]
    market.pop("correlation", None)
    market |= fit["market"] | {"as_of": market.get("as_of", fit["market"]["as_of"])}
    same = model.get("type") == fit["model"]["type"]
    request["model"] = fit["model"] | {name: value for name, value in model.items() if same or name == "shocks"}


def _add_defaults(request: dict[str, Any], flags: Flags) -> None:
    """What a request file would have said."""
    book = "obligors" if "obligors" in flags else "positions"
    if flags[book] != "-":
        request["label"] = Path(flags[book]).name.encode(errors="replace").decode()[:200]
    if book == "positions":
        request["horizon"] = {"days": _DEFAULT_DAYS}
    groups = {row.get("group") or row.get("asset") or i for i, row in enumerate(request[book])}
    has_levels = "level" in flags or "threshold" not in flags
    request["measures"] = {"contributions": has_levels and len(groups) <= _MOST_GROUPS_UNASKED}


def _override(request: dict[str, Any], flags: Flags) -> None:
    if "level" in flags:
        flags = flags | {"level": [_level(text) for given in flags["level"] for text in given.split(",")]}
    if "method" in flags and flags["method"] != (simulation := _part(request, "simulation")).get("method", "auto"):
        # The file's settings belong to the file's method.
        request["simulation"] = {k: v for k, v in simulation.items() if k in (*_BUDGETS, "seed", "max_seconds")}
    if "precision" in flags or "samples" in flags:
        request["simulation"] = {k: v for k, v in _part(request, "simulation").items() if k not in _BUDGETS}
    for flag, (*parents, name) in _PLACES.items():
        if flag in flags:
            (_part(request, parents[0]) if parents else request)[name] = flags[flag]


def _level(text: str) -> float:
    try:
        return float(text[:-1] + "e-2" if text.endswith("%") else text)
    except ValueError:
        raise click.UsageError(f"--level: {text!r} is not a number such as 0.99 or 99%.") from None
