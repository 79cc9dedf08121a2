"""The job routes, on a real service."""

import json
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from scipy.stats import norm

from app.openapi import EXAMPLES
from engine.spec.methods import METHODS
from tests.jobs import endless, numbers, request
from tests.services import until

WAIT = {"Prefer": "wait=120"}


def test_a_posted_book_comes_back_with_its_closed_form_var(service):
    market = {"assets": [{"id": "A", "spot": 100, "vol": 0.2}]}
    stock = [{"type": "stock", "asset": "A", "quantity": 10}]
    book = request(market=market, positions=stock, model={"shocks": "additive"}, horizon={"days": 63}, label="desk")
    reply = service.client.post("/v1/jobs", json=book | {"simulation": {"method": "crude", "samples": 1e5, "seed": 1}})
    assert reply.status_code == 202
    assert (reply.json()["status"], reply.json()["result"], reply.json()["label"]) == ("queued", None, "desk")

    reply = service.client.get(reply.headers["Location"], headers=WAIT)
    job = reply.json()
    assert "Retry-After" not in reply.headers
    assert (job["status"], job["progress"], job["error"]) == ("succeeded", 1, None)
    assert job["created_at"] <= job["started_at"] <= job["finished_at"] < job["expires_at"]
    var = job["result"]["risk"][0]["var"]
    assert abs(var["value"] - 1000 * 0.2 * 0.5 * norm.ppf(0.99)) < 4 * var["std_error"]
    assert "event" not in job["result"]


@pytest.mark.parametrize("kind", EXAMPLES)
def test_each_example_of_the_reference_runs_and_its_stored_request_repeats_it(service, kind):
    book = {"job": service.ended(service.submit(EXAMPLES["market"]))["id"]} if kind == "what_if" else {}
    reply = service.client.post("/v1/jobs", json=EXAMPLES[kind] | book, headers=WAIT)
    job = reply.json()
    assert (reply.status_code, job["status"], job["kind"]) == (200, "succeeded", kind), job
    stored = service.client.get(f"/v1/jobs/{job['id']}/request").json()
    assert stored["simulation"]["seed"] == job["result"]["run"]["seed"]
    defaults = {"credit": ("measures", "confidence", 0.95), "what_if": ("simulation", "relative_error", 0.005)}
    part, name, default = defaults.get(kind, ("horizon", "days_per_year", 252))
    assert stored[part][name] == default
    assert numbers(service.run(stored)) == numbers(job["result"])


def test_the_manual_polling_client(service, folder):
    [client] = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[3] / "docs/api.md").read_text(), re.S)
    (folder / "book.json").write_text(json.dumps(request()))
    printed = subprocess.check_output([sys.executable, "-c", client, service.url, folder / "book.json"])
    [risk] = service.run(request())["risk"]
    assert list(map(float, printed.split())) == [0.99, risk["var"]["value"], risk["cvar"]["value"]]


def test_a_wait_that_runs_out_gives_the_unfinished_job_and_cancel_ends_it_for_good(service):
    reply = service.client.post("/v1/jobs", json=endless(), headers={"Prefer": "respond-async, wait=1"})
    job_id = reply.json()["id"]
    assert (reply.status_code, reply.headers["Retry-After"]) == (202, "1")
    until(lambda: service.job(job_id)["progress"] > 0)
    canceled = service.client.post(f"/v1/jobs/{job_id}/cancel").json()
    assert canceled["status"] == "canceled"
    until(lambda: service.logged("job dropped", job=job_id))
    assert service.job(job_id) == canceled == service.client.post(f"/v1/jobs/{job_id}/cancel").json()


def test_cancel_leaves_a_result_and_delete_removes_it(service):
    job = service.ended(service.submit(request()))
    path = f"/v1/jobs/{job['id']}"
    assert service.client.post(f"{path}/cancel").json() == job
    assert service.client.delete(path).status_code == 204
    for method, route in [("GET", ""), ("GET", "/request"), ("GET", "/events"), ("POST", "/cancel"), ("DELETE", "")]:
        reply = service.client.request(method, path + route)
        assert (reply.status_code, reply.headers["Content-Type"]) == (404, "application/problem+json")


def test_events_follow_a_job_to_its_end(service):
    job_id, seen = service.submit(endless()), []
    with service.client.stream("GET", f"/v1/jobs/{job_id}/events") as stream:
        assert stream.headers["Content-Type"].startswith("text/event-stream")
        for line in filter(lambda line: line.startswith("data: "), stream.iter_lines()):
            seen.append(json.loads(line.removeprefix("data: ")))
            if seen[-1]["progress"] > seen[0]["progress"]:
                service.client.post(f"/v1/jobs/{job_id}/cancel")
    assert [job["status"] for job in seen[-2:]] == ["running", "canceled"]


def test_waiting_clients_hold_up_nobody(service):
    job_id = service.submit(endless())
    with ThreadPoolExecutor(80) as clients:
        waits = [clients.submit(service.client.get, f"/v1/jobs/{job_id}", headers=WAIT) for _ in range(80)]
        assert service.run(request())["risk"]
        assert not any(wait.done() for wait in waits)
        service.client.post(f"/v1/jobs/{job_id}/cancel")
    assert {wait.result().json()["status"] for wait in waits} == {"canceled"}


@pytest.mark.slow
def test_a_waiting_request_holds_no_body_and_ends_when_its_client_hangs_up(start_service):
    service, clients, size = start_service("--workers=0"), [], 2**25
    body = json.dumps(request()).encode().ljust(size)
    head = f"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nPrefer: wait=600\r\nContent-Length: {size}\r\n\r\n"

    def memory_with_more_clients(count: int) -> int:
        for _ in range(count):
            clients.append(socket.create_connection(("127.0.0.1", service.client.base_url.port)))
            clients[-1].sendall(head.encode() + body)
            until(lambda: len(service.logged("job accepted")) == len(clients))
        return psutil.Process(service.process.pid).memory_info().rss

    before = memory_with_more_clients(1)
    assert memory_with_more_clients(5) - before < 3 * size  # five bodies, if they were held
    for client in clients:
        client.close()
    until(lambda: len(service.logged("client stopped waiting")) == len(clients))
    assert service.metrics()["tailgauge_queue_depth",] == len(clients)


def test_pages_are_newest_first_and_without_results(service):
    ids = [service.ended(service.submit(request()))["id"] for _ in range(3)]
    first = service.client.get("/v1/jobs", params={"limit": 2}).json()
    second = service.client.get("/v1/jobs", params={"limit": 1, "cursor": first["next"], "status": "succeeded"}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert "result" not in first["jobs"][0]
    reply = service.client.get("/v1/jobs", params={"status": "done"})
    assert (reply.status_code, reply.json()["errors"][0]["parameter"]) == (422, "status")


def test_racing_posts_with_one_idempotency_key_make_one_job(service):
    key, unseeded = {"Idempotency-Key": "close of day"}, request(simulation={"method": "crude", "samples": 2000})
    with ThreadPoolExecutor(8) as clients:
        [job_id] = set(clients.map(lambda _: service.submit(unseeded, **key), range(8)))
    reply = service.client.post("/v1/jobs", json=request(), headers=key)
    assert (reply.status_code, reply.json()["errors"][0]["parameter"]) == (422, "Idempotency-Key")
    service.client.delete(f"/v1/jobs/{job_id}")
    assert service.submit(request(), **key) != job_id


def test_bad_input_gets_a_problem_and_queues_nothing(service):
    before = service.client.get("/v1/jobs", params={"limit": 1}).json()["next"]
    reply = service.client.post("/v1/jobs", json=request(positions=[{"type": "stock", "asset": "Z", "quantity": 1}]))
    assert (reply.status_code, reply.headers["Content-Type"]) == (422, "application/problem+json")
    assert [error["pointer"] for error in reply.json()["errors"]] == ["/positions/0/asset"]
    assert service.client.get("/v1/jobs", params={"limit": 1}).json()["next"] == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_label_comes_back_as_it_was_sent(service, encoding):
    label = '<b>"\\\x00\n\u2028 é🙂'
    body = json.dumps(request(label=label), ensure_ascii=False).encode(encoding)
    job = service.client.post("/v1/jobs", content=body, headers=WAIT).json()
    assert (job["status"], job["label"]) == ("succeeded", label)


def test_a_large_body_is_read_in_another_process_with_the_same_answers(service):
    padding = b" " * 9 * 2**20
    job = service.client.post("/v1/jobs", content=json.dumps(request()).encode() + padding, headers=WAIT).json()
    assert numbers(job["result"]) == numbers(service.run(request()))
    assert service.client.get(f"/v1/jobs/{job['id']}/request").json()["market"]["rate"] == 0
    reply = service.client.post("/v1/jobs", content=json.dumps(request(horizon={"days": 0})).encode() + padding)
    assert reply.json()["errors"][0]["pointer"] == "/horizon/days"


def test_other_calls_are_answered_while_a_large_body_is_checked(service):
    body = json.dumps(request(positions=request()["positions"] * 2_500, measures={"levels": []}))
    with ThreadPoolExecutor(1) as client:
        refusal = client.submit(service.client.post, "/v1/jobs", content=body)
        checker = until(lambda: next((c for c in service.children() if "app.admission" in c.cmdline()), None))
        checker.suspend()
        assert service.run(request())["risk"]
        assert not refusal.done()
        checker.resume()
    assert refusal.result().json()["errors"][0]["pointer"] == "/measures"


def test_the_log_has_the_job_id_and_nothing_of_the_book(service):
    book = json.loads(json.dumps(request(label="SECRET-LABEL")).replace('"A"', '"SECRET-ASSET"'))
    job_id = service.ended(service.submit(book))["id"]
    until(lambda: service.logged("job succeeded", job=job_id))
    assert service.logged("job accepted", job=job_id)
    assert "SECRET" not in service.output


def test_metrics_count_a_job(service):
    before = service.metrics()
    service.run(request())
    after = service.metrics()
    for name in [("jobs_total", "succeeded"), ("job_wait_seconds_count",), ("job_run_seconds_bucket", "4096.0")]:
        key = (f"tailgauge_{name[0]}", *name[1:])
        assert after[key] >= before[key] + 1
    assert (after["tailgauge_workers",], after["tailgauge_queue_depth",]) == (1, 0)


def test_the_routes_that_describe_the_service(service):
    get = service.client.get
    assert get("/v1/methods").json() == {"methods": [method.model_dump(mode="json") for method in METHODS]}
    assert (get("/healthz").json()["status"], get("/readyz").json()["workers"]) == ("ok", 1)
    page = get("/docs").text
    assert "swagger-ui-bundle.js" in page
    assert "://" not in page
    assert get("/nowhere").status_code == 404
