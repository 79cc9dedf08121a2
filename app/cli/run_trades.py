"""The what-if that `--what-if` asks of the book: each file is one trade, or in JSON any number of them."""

from functools import partial
from typing import Any

from app.cli.run_files import Flags, imported, name_of, options_of, read_file, reworded
from app.cli.run_request import load_object
from app.imports.options import PositionOptions
from engine.spec import Fault, InvalidRequest, Limits, Request, WhatIfRequest, parse_request
from engine.spec.parsing import check_trades
from engine.spec.result import Notice
from engine.spec.what_if import Scope

_OF_THE_BOOK = ("column", "table", "nav")  # flags that describe the book's file alone


def build_what_if(flags: Flags, book: Request, limits: Limits) -> tuple[WhatIfRequest, list[Notice]]:
    """Checked against the book before that runs, and with the imports' warnings. Its `job` is yet to be set."""
    try:
        scope = Scope.of(book)
    except InvalidRequest as invalid:
        raise InvalidRequest([Fault("--what-if", invalid.faults[0].detail)]) from None
    budget = {"relative_error": flags.get("precision"), "max_seconds": book.simulation.max_seconds}
    trades, warnings = list[Any](), list[Notice]()

    def checked(some: object) -> WhatIfRequest:
        request = parse_request({"kind": "what_if", "job": "book", "trades": some, "simulation": budget}, limits)
        assert isinstance(request, WhatIfRequest)
        check_trades(request, scope, limits)
        return request

    for path in flags["what_if"]:
        found = _read(path, scope, flags, limits)
        warnings += reworded(found.pop("warnings", []), f"{name_of(path)}: ")
        some = found.get("trades", [{"label": name_of(path)[:200]} | found])
        try:
            checked(some)
        except InvalidRequest as invalid:
            inner = "" if "trades" in found else "/trades/0"
            faults = (
                Fault(f"{name_of(path)} {f.pointer.removeprefix(inner)}".strip(), f.detail) for f in invalid.faults
            )
            raise InvalidRequest(faults) from None
        trades += some
    return checked(trades), warnings


def _read(path: str, scope: Scope, flags: Flags, limits: Limits) -> dict[str, Any]:
    data = read_file(path)
    if path.lower().endswith(".json") or data.lstrip().startswith(b"{"):
        return {name: part for name, part in load_object(data).items() if name != "warnings"}
    if scope.market is None:
        detail = "A file's sectors would not be the book's: give new loans in JSON, as {\"obligors\": [...]}."
        raise InvalidRequest([Fault(name_of(path), detail)])
    from app.imports.positions import import_positions

    options = options_of(PositionOptions, {name: value for name, value in flags.items() if name not in _OF_THE_BOOK})
    part = imported(path, partial(import_positions, market=scope.market), options, limits, data)
    return {"positions": part["positions"], "warnings": part["warnings"]}
