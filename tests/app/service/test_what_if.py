"""What-ifs over HTTP: who may ask, what is refused, and that no cache shows in an answer."""

import json
import random
import signal

import pytest

from app.openapi import EXAMPLES
from tests.books import option, stock
from tests.jobs import endless, loans, numbers, request
from tests.mutations import changed, places
from tests.services import Cluster, until

ALICE, BOB = ({"Authorization": f"Bearer {key}"} for key in ("first-key-0123", "second-key-456"))
LOAN = loans()["obligors"][0]


def what_if(job, *rows, name="positions", **more):
    return {"kind": "what_if", "job": job, "trades": [{"label": "first", name: list(rows or [stock("A", 1)])}]} | more


def finished(api, body):
    return api.ended(api.submit(body))["id"]


@pytest.fixture(scope="module")
def jobs(service):
    books = {
        "market": request(),
        "credit": loans(),
        "path": EXAMPLES["path"],
        "no level": request(measures={"thresholds": [1]}),
    }
    return {name: finished(service, book) for name, book in books.items()}


@pytest.mark.parametrize(
    ("job", "body", "pointer", "words"),
    [
        ("market", what_if("", stock("A", 1), stock("C", 1)), "/trades/0/positions/1/asset", "no asset 'C'"),
        (
            "market",
            what_if("", {"type": "cash", "currency": "EUR", "quantity": 1}),
            "/trades/0/positions/0/currency",
            "exchange rate",
        ),
        (
            "market",
            what_if("", {"type": "bond", "curve": "X", "coupon": 0, "maturity": 1, "quantity": 1}),
            "/trades/0/positions/0/curve",
            "no curve",
        ),
        ("market", what_if("", option("A", "put", 1, expiry="2030-01-01")), "/trades/0/positions/0/expiry", "as_of"),
        ("market", what_if("", LOAN, name="obligors"), "/trades/0/obligors", "give positions"),
        ("market", what_if("", trades=[{"label": "empty"}]), "/trades/0", "either positions"),
        ("market", what_if("", trades=[{"positions": [stock("A", 1)]}] * 1_001), "/trades", "1,000"),
        ("market", what_if("", simulation={"samples": 5_000}), "/simulation/samples", "relative_error"),
        ("market", what_if("", *[stock("A", 1)] * 9_000, stock("C", 1)), "/trades/0/positions/9000/asset", "no asset"),
        ("market", what_if("", *[stock("A", 1)] * 200_000), "/trades", "8 MB"),
        ("credit", what_if(""), "/trades/0/positions", "give obligors"),
        (
            "credit",
            what_if("", LOAN | {"loadings": [0.1, 0.2]}, name="obligors"),
            "/trades/0/obligors/0/loadings",
            "beyond the job's 1",
        ),
        (
            "credit",
            what_if("", LOAN | {"loadings": [0.9, 0.9]}, name="obligors"),
            "/trades/0/obligors/0/loadings",
            "squares",
        ),
        ("path", what_if(""), "/job", "a market or a credit job"),
        ("no level", what_if(""), "/job", "with a level"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_what_if_is_refused_with_a_pointer(service, jobs, job, body, pointer, words):
    reply = service.client.post("/v1/jobs", json=body | {"job": jobs[job]})
    assert reply.status_code == 422
    assert [error["pointer"] for error in reply.json()["errors"]] == [pointer]
    assert words in reply.json()["detail"]


def test_a_thousand_trades_come_back_in_order_and_the_request_can_be_read(service, jobs):
    trades = [{"label": f"t{i}", "obligors": [LOAN | {"count": 1.0, "pd": 1, "exposure": i}]} for i in range(1_000)]
    job = service.ended(service.submit(what_if(jobs["credit"], trades=trades)))
    assert [trade["label"] for trade in job["result"]["trades"]] == [trade["label"] for trade in trades]
    assert [t["risk"][1]["cvar_change"]["value"] for t in job["result"]["trades"]] == pytest.approx(
        [i / 2 for i in range(1_000)]
    )
    assert service.client.get(f"/v1/jobs/{job['id']}/request").json()["job"] == jobs["credit"]


@pytest.mark.parametrize("count", [30, pytest.param(None, marks=pytest.mark.slow, id="all")])
def test_an_extreme_trade_is_refused_or_answered(service, jobs, count):
    random_lgd = LOAN | {"lgd": {"type": "beta", "a": 2, "b": 3, "loadings": [0.2], "correlation": 0.1}}
    digital = option("A", "put", -1, type="digital", cash=5, implied_vol=0.2, multiplier=2)
    bodies = what_if(jobs["market"], digital, stock("B", 3)), what_if(jobs["credit"], random_lgd, name="obligors")
    values = [5e-324, 1e-12, 0, -1, 1, 1 - 1e-12, 10, 1e6, 1e15, -1e15]
    mutants = [
        changed(b, at, value)
        for b in bodies
        for at, was in places(b).items()
        if type(was) in (int, float)
        for value in values
    ]
    random.Random(1).shuffle(mutants)
    for body in mutants[:count]:
        reply = service.client.post(
            "/v1/jobs", content=json.dumps(body | {"simulation": {"max_seconds": 2}}), headers={"Prefer": "wait=120"}
        )
        assert reply.status_code == 422 or reply.json()["status"] == "succeeded", (body, reply.text)


@pytest.mark.slow
def test_only_a_job_that_the_caller_has_and_that_succeeded_can_be_asked(folder, cleanup):
    cluster = Cluster(folder, cleanup)
    api = cluster.add_api("--api-keys=first-key-0123,second-key-456")
    api.client.headers.update(ALICE)

    def status(job, headers=ALICE):
        return api.client.post("/v1/jobs", json=what_if(job), headers=headers).status_code

    waiting = api.submit(endless())
    assert [status(waiting), status(waiting, BOB), status("0" * 32), status("a b\r\n*")] == [422, 404, 404, 404]
    api.client.post(f"/v1/jobs/{waiting}/cancel")
    assert status(waiting) == 422

    (first,), book, expiring = cluster.add_workers(), finished(api, request()), finished(api, request())
    answers = [api.run(what_if(book)), api.run(what_if(book))]
    api.run(what_if(expiring))
    assert status(book, BOB) == 404
    cluster.redis.client.pexpire(f"tg:job:{expiring}", 1)
    until(lambda: status(expiring) == 404)

    first.stop(signal.SIGKILL)
    (second,) = cluster.add_workers(flags=["--cache-mb=0"])
    answers += [api.run(what_if(book)), api.run(what_if(book))]
    assert all(numbers(answer) == numbers(answers[0]) for answer in answers)

    second.stop(signal.SIGKILL)
    queued = api.submit(what_if(book))
    api.client.delete(f"/v1/jobs/{book}")
    assert status(book) == 404
    cluster.add_workers()
    assert "no such job" in api.ended(queued)["error"]["message"]
