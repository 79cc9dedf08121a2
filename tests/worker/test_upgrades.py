"""Data folders of each format, and the choice of a server to open them.

Each archive holds a folder as `serve` left it, and the API's answers for its jobs: one that succeeded, one that was
canceled and two that were queued. Release 0.1.0 wrote those of format 1. The archives must never be changed.
"""

import json
import os
import shutil
import tarfile
from pathlib import Path

import pytest

from engine.spec import parse_request
from tests.jobs import numbers, request
from tests.services import Process
from worker.programs import find_servers

ANY_SERVER = {"TAILGAUGE_REDIS_SERVER": ""}
needs_both = pytest.mark.skipif(
    not shutil.which("redis-server") or len(find_servers()) < 2, reason="needs a Redis on PATH, and the bundled Valkey"
)


def unpack(name: str, folder: Path) -> list[dict]:
    with tarfile.open(Path(__file__).parent / f"{name}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    (folder / "data").rename(folder / ".tailgauge")
    return json.loads((folder / "answers.json").read_text())


def first_on_path(program: Path) -> dict[str, str]:
    return ANY_SERVER | {"PATH": f"{program.parent}{os.pathsep}{os.environ['PATH']}"}


def refusal(folder: Path, *flags: str) -> str:
    command = Process(folder, "serve", "--port=0", *flags)
    assert (command.process.wait(120), "Traceback" in command.output) == (1, False)
    return command.output


@pytest.mark.parametrize(
    "name", ["format_1/redis-7.0", pytest.param("format_1/valkey-8.1", marks=needs_both), "format_2/valkey-8.1"]
)
def test_a_stored_folder_opens_whole_and_its_queued_jobs_run(name, folder, start_service):
    answers = unpack(name, folder)
    service = start_service(env=ANY_SERVER)
    assert [job["id"] for job in service.client.get("/v1/jobs").json()["jobs"]] == [a["job"]["id"] for a in answers][
        ::-1
    ]
    assert service.submit(request(label="finished"), **{"Idempotency-Key": "close of day"}) == answers[0]["job"]["id"]
    for answer in answers:
        then, now = answer["job"], service.ended(answer["job"]["id"])
        stored = service.client.get(f"/v1/jobs/{then['id']}/request").json()
        assert parse_request(stored).model_dump() == parse_request(answer["request"]).model_dump()
        if then["status"] == "queued":
            assert (now["label"], numbers(now["result"])) == (then["label"], numbers(service.run(request())))
        else:
            assert then.items() <= now.items()


def test_a_job_that_the_first_release_left_in_no_queue_runs(cluster):
    stranded, waiting = cluster.api.submit(request()), cluster.api.submit(request())
    cluster.redis.client.lrem("rq:queue:tailgauge", 0, stranded)
    [worker] = cluster.add_workers()
    assert [cluster.api.ended(job_id)["status"] for job_id in (stranded, waiting)] == ["succeeded"] * 2
    assert [line["job"] for line in worker.logged("job lost its worker")] == [stranded]


@pytest.mark.slow
@needs_both
def test_a_new_folder_passes_between_valkey_and_redis(start_service):
    ids = []
    for server in ("bundled", "redis-server", "bundled"):
        service = start_service("--workers=0", f"--redis-server={server}")
        ids.append(service.submit(request()))
        assert [job["id"] for job in service.client.get("/v1/jobs").json()["jobs"]] == ids[::-1]
        service.stop()


@pytest.mark.slow
@needs_both
def test_redis_6_0_on_the_path_is_passed_over_and_refused_by_name(old_redis, folder, start_service):
    program = old_redis("6.0")
    assert "6.2 or later, or Valkey, and found only" in refusal(folder, f"--redis-server={program}")
    assert start_service(env=first_on_path(program)).run(request())["risk"]


@pytest.mark.slow
@needs_both
def test_redis_6_2_never_starts_empty_on_a_later_folder_and_its_own_folder_opens_later(
    old_redis, folder, start_service
):
    program, answers = old_redis("6.2"), unpack("format_1/redis-7.0", folder)
    assert "could not be opened by" in refusal(folder, f"--redis-server={program}")
    opened = start_service("--workers=0", env=first_on_path(program)).job(answers[0]["job"]["id"])
    assert opened.pop("headline")  # the one field that the first release did not have
    assert opened == answers[0]["job"]

    earlier = start_service("--workers=0", "--data-dir=own", env=first_on_path(program))
    job_id = earlier.submit(request())
    assert "version 6.2" in earlier.logged("Redis started")[0]["server"]
    earlier.stop()
    assert start_service("--data-dir=own").ended(job_id)["status"] == "succeeded"


def test_a_program_that_is_no_redis_is_refused(folder):
    assert "(version unknown)" in refusal(folder, "--redis-server=true")
