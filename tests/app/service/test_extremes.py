"""One field of a sound request at a time is set to something extreme: the request is refused, or its job succeeds."""

import json
import random

import pytest

from app.openapi import EXAMPLES
from tests.jobs import loans
from tests.mutations import changed, places

_TERMS = {"asset": "B", "option": "put", "strike": 40, "expiry": 0.5, "implied_vol": 0.4, "quantity": -10}
_EXOTICS = [
    _TERMS | {"type": "american", "id": "first", "multiplier": 100},
    _TERMS | {"type": "digital", "cash": 5, "id": "second", "group": "exotics"},
    _TERMS | {"type": "barrier", "barrier": 30, "barrier_type": "down_and_out"},
    {"type": "pnl_ladder", "asset": "A", "quantity": 1, "moves": [-0.2, 0.2], "pnl": [-50, 30]},
]
_MEASURES = {"measures": {"thresholds": [3], "levels": [0.99], "confidence": 0.9, "contributions": True}}
BOOKS = [
    *(book for book in EXAMPLES.values() if "job" not in book),
    EXAMPLES["market"] | _MEASURES | {"positions": _EXOTICS, "model": {"type": "student_t", "dof": 4}},
    loans(lgd={"type": "beta", "a": 2, "b": 3, "loadings": [0.2], "correlation": 0.1}) | _MEASURES,
]
NUMBERS = [float("nan"), float("inf"), 1e308, 5e-324, 1e-12, 1e-6, 0, -1, 1, 1 - 1e-12, 2.000001, 10, 100, 1e6, 1e15]
OTHERS = [[], None, "", "A", "first", "\x00\u202e🙂\uffff", "\ud800"]


def mutants() -> list[tuple[dict, str, object]]:
    """Every place of every book with each value of its sort, in a fixed random order."""
    found = []
    for book in BOOKS:
        for pointer, was in places(book).items():
            found += [(book, pointer, value) for value in (NUMBERS if type(was) in (int, float) else OTHERS)]
    random.Random(1).shuffle(found)
    return found


@pytest.mark.parametrize("count", [80, pytest.param(None, marks=pytest.mark.slow, id="all")])
def test_a_request_is_refused_or_its_job_succeeds(service, count):
    statuses, failures = set(), []
    for book, pointer, value in mutants()[:count]:
        body = changed(book, pointer, value) | {"simulation": {"samples": 20_000, "seed": 1, "max_seconds": 2}}
        reply = service.client.post("/v1/jobs", content=json.dumps(body), headers={"Prefer": "wait=120"})
        statuses.add(reply.status_code)
        if reply.status_code == 200 and reply.json()["error"]:
            failures.append((book.get("label"), pointer, value, reply.json()["error"]["message"]))
    assert (statuses, failures) == ({200, 422}, [])
