"""Real workers and a real Redis, killed while they work."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

from tests.jobs import endless, largest, numbers, request
from tests.services import TAILGAUGE, Api, Process, RedisServer, free_port, until
from worker.cores import cores
from worker.recovery import LEASE_SECONDS

# A worker whose every job begins with one call that keeps the interpreter's lock, and the CPU, for two leases.
HOGS_THE_INTERPRETER = f"""
import itertools, time, engine, app.cli
def run(*arguments, real=engine.run, **options):
    until = time.monotonic() + {2 * LEASE_SECONDS}
    max(itertools.takewhile(until.__gt__, iter(time.monotonic, None)))
    return real(*arguments, **options)
engine.run = run
app.cli.main()
"""


@pytest.mark.parametrize("hurried", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_killed_worker_job_runs_again_with_the_same_numbers(cluster, long_job, hurried):
    [worker], job_id = cluster.add_workers(), cluster.api.submit(long_job[0])
    cluster.api.under_way(job_id)
    worker.kill()
    if hurried:
        cluster.redis.client.zadd("tg:leases", {job_id: 0})
    cluster.add_workers(wait=False)
    job = cluster.api.ended(job_id)
    assert (numbers(job["result"]), job["workers_lost"]) == (long_job[1], 1)
    assert until(lambda: cluster.api.client.get("/readyz").json()["workers"] == 1 or hurried)


@pytest.mark.slow
def test_a_worker_that_wakes_after_its_lease_has_ended_writes_nothing(cluster, long_job):
    [sleeper], job_id = cluster.add_workers(), cluster.api.submit(long_job[0])
    cluster.api.under_way(job_id)
    sleeper.process.send_signal(signal.SIGSTOP)
    cluster.add_workers()
    job = cluster.api.ended(job_id)
    sleeper.process.send_signal(signal.SIGCONT)
    until(lambda: sleeper.logged("job dropped", job=job_id))
    assert cluster.api.job(job_id) == job
    assert numbers(job["result"]) == long_job[1]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_to_stop_hands_the_job_back_without_blame(cluster, number):
    [worker], job_id = cluster.add_workers(), cluster.api.submit(endless())
    cluster.api.under_way(job_id)
    assert worker.stop(number) == 0
    job = cluster.api.job(job_id)
    assert (job["status"], job["workers_lost"], job["started_at"]) == ("queued", 0, None)
    assert cluster.api.client.get("/readyz").status_code == 503
    assert not cluster.redis.client.keys("rq:worker*")


@pytest.mark.slow
def test_under_nohup_a_worker_outlives_a_hang_up(cluster, folder, cleanup):
    flags = ["worker", f"--redis-url={cluster.redis.url}", "--no-warm-up"]
    cleanup.callback((worker := Process(folder, *flags, program=["nohup", *TAILGAUGE])).stop)
    cluster.api.under_way(job_id := cluster.api.submit(endless()))
    worker.process.send_signal(signal.SIGHUP)
    assert cluster.api.run(request())["risk"]
    assert cluster.api.job(job_id)["status"] == "running"


@pytest.mark.slow
def test_a_worker_keeps_its_lease_through_one_call_that_outlasts_it(cluster, folder, cleanup):
    flags = ["worker", f"--redis-url={cluster.redis.url}", "--no-warm-up"]
    cleanup.callback((worker := Process(folder, *flags, program=[sys.executable, "-c", HOGS_THE_INTERPRETER])).stop)
    worker.wait_for_output("worker ready")
    [deputy] = worker.children()
    deputy.kill()
    until(lambda: worker.children() not in ([], [deputy]))
    job = cluster.api.ended(cluster.api.submit(request()))
    assert (job["status"], job["workers_lost"]) == ("succeeded", 0)


@pytest.mark.slow
def test_no_healthy_worker_loses_its_lease_with_the_largest_book_on_every_core(cluster):
    count, api = min(cores(), 4), cluster.api
    ids = [api.submit(largest()) for _ in range(count)]
    cluster.add_workers(count, wait=False)
    jobs = [api.ended(job_id) for job_id in ids]
    assert [(job["status"], job["workers_lost"]) for job in jobs] == [("succeeded", 0)] * count


def test_jobs_outlive_redis(cluster, long_job):
    [worker], api = cluster.add_workers(), cluster.api
    running = api.submit(long_job[0])
    api.under_way(running)
    others = [api.submit(request()) for _ in range(5)]
    cluster.redis.stop()
    for reply in (api.client.post("/v1/jobs", json=request()), api.client.get("/v1/jobs"), api.client.get("/readyz")):
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "2")
    assert api.client.get("/healthz").status_code == 200
    assert "tailgauge_redis_up 0" in api.client.get("/metrics").text
    until(lambda: worker.logged("waiting for Redis", cause="down"))
    cluster.redis.start()
    job = api.ended(running)
    assert (numbers(job["result"]), job["workers_lost"]) == (long_job[1], 0)
    assert {api.ended(job_id)["status"] for job_id in others} == {"succeeded"}


def test_a_job_that_cannot_run_says_why_and_the_worker_goes_on(cluster):
    api, redis = cluster.api, cluster.redis.client
    damaged, garbled = api.submit(request()), api.submit(request())
    redis.set(f"tg:body:{damaged}", b"{")
    redis.hset(f"tg:job:{garbled}", "simulation", b"{")
    cluster.add_workers()
    errors = [api.ended(job_id)["error"] for job_id in (damaged, garbled)]
    assert [error["code"] for error in errors] == ["invalid_request", "internal_error"]
    assert "Traceback" not in str(errors)
    assert api.run(request())["risk"]


@pytest.mark.slow
def test_a_body_that_a_worker_checked_gives_the_same_numbers_and_a_refused_one_leaves_nothing(cluster):
    api, redis, padding = cluster.api, cluster.redis.client, b" " * 2**19
    cluster.add_workers()

    def post(book: dict, to=api, **headers: str):
        return to.client.post("/v1/jobs", content=json.dumps(book).encode() + padding, headers=headers)

    for bad in (request(horizon={}), request(measures={"levels": []})):
        assert post(bad).status_code == 422
    assert "TAILGAUGE_MAX_POSITIONS" in post(request(), cluster.add_api("--max-positions=39")).json()["detail"]
    until(lambda: not redis.keys("tg:*") + redis.keys("rq:job:*") + redis.keys("rq:queue:*"))
    assert redis.info("commandstats")["cmdstat_blpop"]["calls"] >= 1, "no worker was asked for a verdict"

    expected = numbers(api.run(request()))
    for key, book in enumerate([request(), request(model={})]):
        first, again = (api.ended(post(book, **{"Idempotency-Key": str(key)}).json()["id"]) for _ in range(2))
        assert (numbers(first["result"]), again) == (expected, first)
    assert len(redis.keys("tg:body:*")) == 3


@pytest.mark.slow
def test_two_apis_serve_one_redis_and_nothing_is_left_after_the_retention(cluster):
    brief = cluster.add_api(f"--retention-days={2 / 86_400}")
    job_id = brief.submit(request(), **{"Idempotency-Key": "k"})
    assert cluster.api.submit(request(), **{"Idempotency-Key": "k"}) == job_id
    brief.client.post(f"/v1/jobs/{brief.submit(request())}/cancel")
    [worker] = cluster.add_workers(wait=False)
    assert cluster.api.ended(job_id)["status"] == "succeeded"
    worker.stop()
    until(lambda: not cluster.redis.client.keys())
    assert brief.client.get(f"/v1/jobs/{job_id}").status_code == 404


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("redis-server"), reason="the bundled server has no TLS")
def test_tls_with_a_password(folder, cleanup):
    openssl = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    names = ["-addext", "subjectAltName=DNS:localhost"]
    subprocess.run([*openssl.split(), *names], cwd=folder, check=True, capture_output=True)
    port = free_port()
    tls = f"--bind 127.0.0.1 --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no"
    cleanup.callback(RedisServer(folder, *tls.split(), "--requirepass", "hunter@2", server="redis-server").stop)
    env = {"TAILGAUGE_REDIS_URL": f"rediss://:hunter%402@localhost:{port}/1?ssl_ca_certs={folder}/cert.pem"}
    cleanup.callback((api := Api(folder, "serve", "--workers=1", "--no-warm-up", env=env)).stop)
    assert api.run(request())["risk"]

    wrong = {name: url.replace("%402", "3") for name, url in env.items()}
    cleanup.callback((locked_out := Process(folder, "worker", env=wrong)).stop)
    locked_out.wait_for_output("password")
    assert "hunter" not in api.output + locked_out.output
