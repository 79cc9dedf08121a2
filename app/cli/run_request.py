"""The request that `tailgauge run` sends: a JSON file, then imported files, then flags, each over the last."""

import json
import sys
from typing import Any, NamedTuple

import click

from app.cli.run_files import HISTORIES, Flags, add_imports, flag_of, name_of, part_of, paths_of, read_file, rows_of
from app.imports.summary import Summary
from engine.spec import Fault, InvalidRequest, Limits
from engine.spec.json_text import as_utf8, repeated_key_faults, syntax_fault
from engine.spec.result import Notice

_MOST_GROUPS_UNASKED = 5_000
_FILES = ("file", "positions", "obligors", "series", *HISTORIES)
_PLACES = {
    "label": ("label",),
    "days": ("horizon", "days"),
    "rate": ("market", "rate"),
    "as_of": ("market", "as_of"),
    "level": ("measures", "levels"),
    "threshold": ("measures", "thresholds"),
    "confidence": ("measures", "confidence"),
    "contributions": ("measures", "contributions"),
    "tail_moves": ("measures", "tail_moves"),
    "method": ("simulation", "method"),
    "precision": ("simulation", "relative_error"),
    "samples": ("simulation", "samples"),
    "max_seconds": ("simulation", "max_seconds"),
    "seed": ("simulation", "seed"),
}
_BUDGETS = ("relative_error", "samples")
_OF_THE_FIT = ("model", "volatility", "decay", "age_decay", "periods_per_year")
# Flags that mean something only beside one of some files.
_NEEDS = {
    HISTORIES: (*_OF_THE_FIT, "window", "period", "replay", "currency"),
    ("positions", "what_if"): ("exercise", "multiplier", "contract_size", "read_as"),
    ("positions",): ("nav",),
    ("obligors",): ("lgd", "sector_correlation", "ratings", "rating_pd"),
    ("implied_vols",): ("vol_tenor", "vol_power", "vol_series"),
    ("yields",): ("yield_type", "yield_unit"),
    ("fx",): ("fx_per", "fx_in"),
    ("returns",): ("returns_as",),
    ("stress",): ("others",),
}


class Built(NamedTuple):
    body: bytes
    warnings: list[Notice]  # the imports'
    read: Summary | None = None


def build_request(flags: Flags, limits: Limits) -> Built:
    """A file that nothing changes goes as it is."""
    if not any(name in flags for name in _FILES):
        if sys.stdin.isatty():
            raise click.UsageError("Give a request file, or --positions with --prices, or --obligors.")
        flags = flags | {"file": "-"}
    if "level" in flags:
        flags = flags | {"level": [_fraction(text, "--level") for given in flags["level"] for text in given.split(",")]}
    _check_flags(flags)
    if not any(name in flags for name in (*_FILES[1:], *_PLACES, "stress", "kind")):
        return Built(read_file(flags["file"]), [])
    request = load_object(read_file(flags["file"])) if "file" in flags else {}
    if "kind" in flags and request.setdefault("kind", flags["kind"]) != flags["kind"]:
        raise click.UsageError("The request file is no backtest: give it to tailgauge run.")
    request.pop("read", None)
    warnings = add_imports(request, flags, limits)
    read = request.pop("read", None)
    if "file" not in flags:
        _add_defaults(request, flags)
    used = ("days", "level") if "series" in flags else ()  # by the import of the series
    _override(request, {name: value for name, value in flags.items() if name not in used})
    return Built(as_utf8(request), warnings, read)


def _check_flags(flags: Flags) -> None:
    paths = [path for name in (*_FILES, "what_if") for path in paths_of(flags, name)]
    has_history = any(name in flags for name in HISTORIES)
    if paths.count("-") > 1:
        raise click.UsageError("Only one file can be standard input.")
    if "obligors" in flags and ("positions" in flags or has_history):
        raise click.UsageError("--obligors makes a credit request, --positions and --prices a market one: give one.")
    if "series" in flags and ("positions" in flags or has_history or len(flags.get("level", ())) != 1):
        raise click.UsageError("--series takes the one --level of its forecasts, and no positions or histories.")
    if "file" not in flags and ("positions" in flags) != has_history:
        raise click.UsageError("--positions and --prices need each other, or a request file with the other part.")
    if "precision" in flags and "samples" in flags:
        raise click.UsageError("Give one budget: --precision or --samples.")
    for files, names in _NEEDS.items():
        if (name := next((name for name in names if name in flags), None)) and flags.keys().isdisjoint(files):
            raise click.UsageError(f"{flag_of(name)} applies to the file of {flag_of(files[0])}, and there is none.")


def load_object(body: bytes) -> dict[str, Any]:
    text = as_utf8(body)
    try:
        request = json.loads(text)
        faults = list(repeated_key_faults(text)) if isinstance(request, dict) else [Fault("", "It must be an object.")]
    except (ValueError, RecursionError) as error:
        faults = [syntax_fault(text, str(error))]
    if faults:
        raise InvalidRequest(faults)
    return request


def _add_defaults(request: dict[str, Any], flags: Flags) -> None:
    """What a request file would have said."""
    book = next(name for name in ("obligors", "series", "positions") if name in flags)
    if flags[book] != "-":
        request["label"] = name_of(flags[book])[:200]
    if request["kind"] != "backtest":
        groups = {row.get("group") or row.get("asset") or row.get("curve") or i for i, row in enumerate(request[book])}
        has_levels = "level" in flags or flags.keys().isdisjoint(("threshold", "stress", "replay"))
        part_of(request, "measures")["contributions"] = has_levels and len(groups) <= _MOST_GROUPS_UNASKED


def _override(request: dict[str, Any], flags: Flags) -> None:
    if "stress" in flags:
        scenarios = [_scenario(text) | {"others": flags.get("others", "fixed")} for text in flags["stress"]]
        measures = part_of(request, "measures")
        measures["scenarios"] = [*rows_of(measures, "scenarios"), *scenarios]
    if "method" in flags and flags["method"] != (simulation := part_of(request, "simulation")).get("method", "auto"):
        # The file's settings belong to the file's method.
        request["simulation"] = {k: v for k, v in simulation.items() if k in (*_BUDGETS, "seed", "max_seconds")}
    if "precision" in flags or "samples" in flags:
        request["simulation"] = {k: v for k, v in part_of(request, "simulation").items() if k not in _BUDGETS}
    for flag, (*parents, name) in _PLACES.items():
        if flag in flags:
            (part_of(request, parents[0]) if parents else request)[name] = flags[flag]


def _scenario(text: str) -> dict[str, Any]:
    pairs = (entry.rpartition("=") for entry in text.split(","))
    return {"name": text[:200], "moves": {name.strip(): _fraction(move.strip(), "--stress") for name, _, move in pairs}}


def _fraction(text: str, flag: str) -> float:
    try:
        return float(text.replace("%", "e-2").replace("bp", "e-4"))
    except ValueError:
        raise click.UsageError(f"{flag}: {text!r} is not a number such as 0.99 or 99%.") from None
