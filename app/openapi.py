"""What FastAPI cannot see for itself: the request bodies, which the engine parses, the problems and the API key."""

from typing import Any

from app.problems import MEDIA_TYPE, Problem
from engine.spec.parsing import REQUEST_ADAPTER

DESCRIPTION = """Post a book, and get its tail probabilities, VaR and CVaR with their intervals.

Rates, volatilities and probabilities are fractions (0.3, not 30), and a loss is positive. Send `Prefer: wait=30` to get
the result in the same call."""

EXAMPLES: dict[str, dict[str, Any]] = {
    "market": {
        "kind": "market",
        "label": "short calls against stock",
        "horizon": {"days": 10},
        "market": {
            "rate": 0.05,
            "assets": [{"id": "A", "spot": 100, "vol": 0.3}, {"id": "B", "spot": 40, "vol": 0.45}],
            "correlation": 0.2,
        },
        "positions": [
            {"type": "european", "asset": "A", "option": "call", "strike": 100, "expiry": 0.5, "quantity": -100},
            {"type": "stock", "asset": "B", "quantity": 250},
        ],
        "measures": {"thresholds": [2500], "levels": [0.99]},
    },
    "credit": {
        "kind": "credit",
        "label": "800 alike loans",
        "model": {"type": "t_copula", "dof": 8},
        "obligors": [{"count": 800, "exposure": 10000, "pd": 0.02, "lgd": 0.45, "loadings": [0.3]}],
        "measures": {"levels": [0.999]},
    },
    "backtest": {
        "kind": "backtest",
        "label": "five days of your own forecasts",
        "series": {"losses": [-40, 75, 130, -10, 20], "forecasts": [{"level": 0.99, "var": [100, 98, 104, 121, 117]}]},
    },
    "what_if": {
        "kind": "what_if",
        "label": "sell the stock of the first example",
        "job": "the id of a job that has succeeded",
        "trades": [{"label": "sell B", "positions": [{"type": "stock", "asset": "B", "quantity": -250}]}],
    },
    "path": {
        "kind": "path",
        "label": "the short rate passes 20%",
        "horizon": {"days": 252},
        "process": {"type": "cir", "start": 0.06, "reversion": 0.5, "mean": 0.06, "vol": 0.15},
        "event": {"max_above": 0.2},
    },
}

_REF = "#/components/schemas/{model}"
_PROBLEM = {MEDIA_TYPE: {"schema": {"$ref": _REF.format(model="Problem")}}}


def complete(schema: dict[str, Any], *, with_keys: bool) -> None:
    components = schema["components"]["schemas"]
    request = REQUEST_ADAPTER.json_schema(ref_template=_REF)
    problem = Problem.model_json_schema(ref_template=_REF)
    components |= request.pop("$defs") | problem.pop("$defs") | {"Request": request, "Problem": problem}
    for unused in ("HTTPValidationError", "ValidationError"):
        components.pop(unused, None)

    content = {"schema": {"$ref": _REF.format(model="Request")}}
    examples = {name: {"summary": example["label"], "value": example} for name, example in EXAMPLES.items()}
    paths = schema["paths"]
    paths["/v1/jobs"]["post"]["requestBody"] = {
        "required": True,
        "content": {"application/json": content | {"examples": examples}},
    }
    paths["/v1/jobs/{id}/request"]["get"]["responses"]["200"]["content"] = {"application/json": content}

    if with_keys:
        schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    for path, operations in paths.items():
        for operation in operations.values():
            responses = operation["responses"]
            if responses.pop("422", None):
                responses["422"] = {"description": "Bad input: `errors` says where and why.", "content": _PROBLEM}
            responses["default"] = {"description": "A problem (RFC 9457).", "content": _PROBLEM}
            if with_keys and path.startswith("/v1/"):
                operation["security"] = [{"key": []}]
