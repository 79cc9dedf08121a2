"""A Redis that is full, read-only, locked or too old: what goes on, and what is said."""

import json
import random

import pytest
from redis import RedisError

from tests.jobs import request
from tests.services import Cluster, until
from worker.address import check_url
from worker.connection import Connection
from worker.refusals import Cause, cause_of


def assert_refused(api, cause: str, words: str) -> None:
    for reply in (api.client.post("/v1/jobs", json=request()), api.client.get("/readyz")):
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "2")
        assert words in reply.json()["detail"]
    metrics = api.metrics()
    assert [key for key, value in metrics.items() if value] == [("tailgauge_redis_refusing", cause)]
    assert metrics["tailgauge_redis_up",] == 0
    assert api.logged("waiting for Redis", cause=cause)


@pytest.mark.slow
def test_a_redis_full_of_queued_jobs_keeps_room_for_them_and_drains(cluster):
    api, redis, accepted = cluster.api, cluster.redis.client, []
    redis.config_set("maxmemory", "8mb")
    blanks = bytes(random.Random(1).choices(b" \t\r\n", k=200_000))  # they compress less well than a book
    while (reply := api.client.post("/v1/jobs", content=json.dumps(request()).encode() + blanks)).status_code == 202:
        accepted.append(reply.json()["id"])
    assert (reply.status_code, reply.headers["Retry-After"], "full" in reply.text) == (503, "2", True)
    assert len(accepted) > 8 * 2**20 / len(blanks), "more than would fit as they were sent"
    assert api.logged("waiting for Redis", cause="full")

    cluster.add_workers()
    assert {api.ended(job_id)["status"] for job_id in accepted} == {"succeeded"}
    assert redis.info("memory")["used_memory"] < 8 * 2**20


def test_accepted_jobs_end_on_a_redis_that_is_past_its_limit(cluster):
    api, key = cluster.api, {"Idempotency-Key": "k"}
    kept, dropped = api.submit(request(), **key), api.submit(request())
    cluster.redis.client.config_set("maxmemory", 1)
    assert "full" in api.client.post("/v1/jobs", json=request()).json()["detail"]
    assert api.submit(request(), **key) == kept
    assert api.client.delete(f"/v1/jobs/{dropped}").status_code == 204
    assert [job["id"] for job in api.client.get("/v1/jobs").json()["jobs"]] == [kept]
    assert api.client.get(f"/v1/jobs/{kept}/request").json()["kind"] == "market"

    cluster.add_workers()
    assert api.ended(kept)["status"] == "succeeded"
    assert api.client.get("/readyz").json() == {"status": "ready", "workers": 1, "redis_full": True}
    assert api.metrics()["tailgauge_redis_refusing", "full"] == 1
    cluster.redis.client.config_set("maxmemory", 0)
    assert api.run(request())["risk"]
    assert api.metrics()["tailgauge_redis_refusing", "full"] == 0


@pytest.mark.slow
def test_the_answers_the_metrics_and_the_logs_name_each_cause(start_redis, folder, cleanup):
    redis = start_redis()
    command = redis.client.execute_command
    command("ACL SETUSER risk on >hunter2 ~* &* +@all")
    cluster = Cluster(folder, cleanup, redis.url.replace("://", "://risk:hunter2@"))
    [worker], api = cluster.add_workers(), cluster.api
    for cause, words, faults, mend in [
        ("read_only", "read-only", ["CONFIG SET min-replicas-to-write 1"], "CONFIG SET min-replicas-to-write 0"),
        ("permission", "permission", ["ACL SETUSER risk -blmove"], "ACL SETUSER risk +@all"),
        ("password", "password", ["ACL SETUSER risk <hunter2", "CLIENT KILL USER risk"], "ACL SETUSER risk >hunter2"),
    ]:
        for fault in faults:
            command(*fault.split())
        until(lambda cause=cause: worker.logged("waiting for Redis", cause=cause))
        assert_refused(api, cause, words)
        command(*mend.split())
        assert api.run(request())["risk"]
    redis.stop()
    assert_refused(api, "down", "not answering")
    assert "BLMOVE" in api.logged("waiting for Redis", cause="permission")[0]["reply"]
    assert "hunter2" not in api.output + worker.output


@pytest.mark.slow
def test_redis_6_0_accepts_no_job_and_says_why(start_redis, old_redis, folder, cleanup):
    redis = start_redis(server=old_redis("6.0"))
    cluster = Cluster(folder, cleanup, redis.url)
    [worker] = cluster.add_workers(wait=False)
    assert_refused(cluster.api, "version", "6.2 or later")
    until(lambda: worker.logged("waiting for Redis", cause="version"))
    assert not redis.client.keys()


@pytest.mark.slow
def test_redis_6_2_runs_jobs_and_its_refusals_have_the_same_causes(start_redis, old_redis, folder, cleanup):
    redis = start_redis(server=old_redis("6.2"))
    cluster = Cluster(folder, cleanup, redis.url)
    job_id = cluster.api.submit(request())
    redis.client.config_set("maxmemory", 1)
    assert "full" in cluster.api.client.post("/v1/jobs", json=request()).json()["detail"]
    cluster.add_workers()
    assert cluster.api.ended(job_id)["status"] == "succeeded"

    redis.client.config_set("maxmemory", 0)
    for fault, cause in [
        ("CONFIG SET min-replicas-to-write 1", Cause.READ_ONLY),
        ("ACL SETUSER default -del", Cause.PERMISSION),
    ]:
        redis.client.execute_command(*fault.split())
        with pytest.raises(RedisError) as refusal:
            Connection(redis.url).call("check")
        assert cause_of(refusal.value) is cause


@pytest.mark.parametrize("rest", ["", "/", "/main/zero", ",/main", ":port/main", "/main?colour=red"])
def test_a_sentinel_url_that_is_out_of_shape_is_refused(rest):
    with pytest.raises(ValueError):
        check_url(f"redis+sentinel://localhost{rest}")
