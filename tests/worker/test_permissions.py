"""Redis users who may not do everything."""

import re
from contextlib import suppress

import pytest
from redis import RedisError

from tests.jobs import endless, numbers, request
from tests.services import ROOT, Cluster, shared_job, warm_workers
from tests.worker.steps import ADMITTED, all_workers_die, result_marked, run_what_waits, store_on, take
from worker.connection import Connection

LEAST_ACL = re.search(r"^ACL SETUSER tailgauge [^`]+", (ROOT / "docs/operations.md").read_text(), re.M)[0].split()
SCRIPT = (ROOT / "worker/server.lua").read_text() + (ROOT / "worker/store.lua").read_text()
CHECKED = re.findall(r"([A-Z]+) = \d", re.search(r"COMMANDS = \{(.*?)\}", SCRIPT, re.S)[1])


def as_user(redis, *acl: str) -> str:
    redis.client.execute_command(*acl)
    return redis.url.replace("://", "://tailgauge:PASSWORD@")


def test_the_script_checks_every_command_that_it_runs_and_the_manual_allows_them():
    assert set(re.findall(r"\bcall\('([A-Z]+)'", SCRIPT)) <= set(CHECKED)
    assert {f"+{name.lower()}" for name in CHECKED} <= set(LEAST_ACL)


def test_a_user_with_no_channels_loses_no_job(start_redis, folder, cleanup):
    url = as_user(start_redis(), "ACL", "SETUSER", "tailgauge", "on", ">PASSWORD", "~*", "resetchannels", "+@all")
    cluster = Cluster(folder, cleanup, url)
    [worker], api = cluster.add_workers(), cluster.api
    assert api.client.post("/v1/jobs", json=request(), headers={"Prefer": "wait=120"}).json()["status"] == "succeeded"
    api.under_way(job_id := api.submit(endless()))
    worker.stop()
    assert (api.job(job_id)["status"], api.metrics()["tailgauge_queue_depth",]) == ("queued", 1)
    assert api.client.post(f"/v1/jobs/{job_id}/cancel").json()["status"] == "canceled"
    assert len(api.logged("the Redis user lacks the channels")) == 1


@pytest.mark.slow
def test_the_manual_acl_is_enough_for_everything(start_redis, folder, cleanup, long_job):
    redis = start_redis()
    cluster = Cluster(folder, cleanup, as_user(redis, *LEAST_ACL) + "?db=1")
    workers, api = warm_workers(cluster, 2), cluster.api
    assert numbers(shared_job(api, workers, long_job[0])["result"]) == long_job[1]
    job = api.ended(api.submit(request(label="keyed"), **{"Idempotency-Key": "k"}))
    assert job["status"] == "succeeded"
    previewed = api.client.post("/v1/jobs", content=b" " * 2**19 + (ROOT / "examples/options.json").read_bytes())
    assert api.ended(previewed.json()["id"])["status"] == "succeeded"
    for method, path in [("GET", ""), ("GET", f"/{job['id']}/request"), ("DELETE", f"/{job['id']}")]:
        api.client.request(method, f"/v1/jobs{path}").raise_for_status()
    assert [worker.stop() for worker in workers] == [0, 0]
    denied = {entry["object"] for entry in redis.client.acl_log(100)}
    assert denied <= {"client|setinfo"}  # redis-py's greeting, which it can do without


@pytest.mark.parametrize("version", [None, pytest.param("6.2", marks=pytest.mark.slow)])
def test_whichever_command_is_denied_at_whichever_step_the_job_still_ends(start_redis, request, version):
    """Redis 7 refuses such a script whole. Redis 6.2 stops it at the command."""
    server = {"server": request.getfixturevalue("old_redis")(version)} if version else {}
    redis = start_redis("--appendonly", "no", **server)
    link = Connection(as_user(redis, "ACL", "SETUSER", "tailgauge", "on", ">PASSWORD", "~*", "&*", "+@all"))
    store = store_on(link)

    def only_job() -> str:
        return redis.client.keys("tg:job:*")[0].decode().removeprefix("tg:job:")

    def claim() -> None:
        link.call("claim", *take(link), "lease", 60, 0, 3, 0)

    life = [
        lambda: store.submit("me", b"{}", ADMITTED, "key"),
        claim,
        lambda: link.call("hand_back", only_job(), "lease", 1),
        lambda: take(link),
        lambda: all_workers_die(link),
        claim,
        lambda: all_workers_die(link),
        claim,
        lambda: link.call("finish", only_job(), "lease", "succeeded", "result", result_marked("w").model_dump_json()),
    ]
    for command in CHECKED:
        for stopped_at, step in enumerate(life):
            redis.client.flushall()
            for earlier in life[:stopped_at]:
                earlier()
            redis.client.execute_command("ACL", "SETUSER", "tailgauge", f"-{command}")
            with suppress(RedisError):
                step()
            redis.client.execute_command("ACL", "SETUSER", "tailgauge", "+@all")
            if stopped_at or redis.client.keys("tg:job:*"):  # or else it was never accepted
                run_what_waits(link)
                assert store.get("me", only_job()).summary.status == "succeeded", (command, stopped_at)
