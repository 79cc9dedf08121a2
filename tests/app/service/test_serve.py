"""The commands: what they say, and what `serve` does when one of its processes dies."""

import os
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import psutil
import pytest

from app.cli import main
from engine.spec import Limits
from tests.jobs import endless, numbers, request
from tests.services import Api, Process, until

OPERATIONS = Path(__file__).parents[3] / "docs" / "operations.md"


def child(service: Api, *, worker: bool) -> psutil.Process:
    serve = psutil.Process(service.process.pid)
    return until(lambda: next((c for c in serve.children() if ("worker" in c.cmdline()) == worker), None))


def alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_help_loads_nothing_heavy():
    for command in ([], ["serve"], ["api"], ["worker"], ["run"]):
        flags = ["-X", "importtime", "-m", "app.cli", *command, "--help"]
        done = subprocess.run([sys.executable, *flags], capture_output=True, text=True, check=True)
        loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "click" in loaded
        assert not loaded & {"numba", "fastapi", "numpy", "redis"}


def test_every_setting_is_documented_and_has_the_engine_default():
    manual = OPERATIONS.read_text()
    for name in ("serve", "api", "worker"):
        for option in (option for option in main.commands[name].params if not option.hidden):
            assert option.envvar == f"TAILGAUGE_{option.name.upper()}"
            assert f"`{option.opts[0]}`" in manual
    defaults = {option.name: option.default for option in main.commands["api"].params}
    assert asdict(Limits()).items() <= defaults.items()


def test_it_starts_beside_a_kubernetes_service_of_its_name(folder, cleanup):
    variables = {"TAILGAUGE_PORT": "tcp://127.0.0.1:80", "TAILGAUGE_SERVICE_PORT": "80", "TAILGAUGE_WORKERS": "0"}
    # A flag would hide the variable, and the real default may be in use.
    program = [sys.executable, "-c", "from app.cli import main; main(default_map={'serve': {'port': 0}})"]
    cleanup.callback((service := Process(folder, "serve", program=program, env=variables)).stop)
    assert int(service.wait_for_output(r"listening on \S+:(\d+)")[1]) != 80

    mistaken = Process(folder, "serve", env={"TAILGAUGE_PORT": "eighty"})
    assert (mistaken.process.wait(120), "TAILGAUGE_PORT" in mistaken.output) == (2, True)


def test_ctrl_c_leaves_no_process_and_the_next_start_has_the_job(start_service):
    service = start_service(process_group=0)
    job_id = service.submit(endless())
    until(lambda: service.job(job_id)["status"] == "running")
    service.wait_for_output("Ready")
    children = service.children()
    os.killpg(service.process.pid, signal.SIGINT)
    assert service.process.wait(60) == 0
    assert len(children) == 3  # Redis, the worker and its deputy
    assert not any(map(alive, children))
    assert "Traceback" not in service.output
    assert start_service("--workers=0").job(job_id)["id"] == job_id


@pytest.mark.slow
def test_a_dead_redis_or_worker_is_replaced_and_a_third_death_fails_the_job(start_service):
    service = start_service()
    job_id = service.submit(endless())
    child(service, worker=False).kill()

    for deaths in range(3):
        wanted = {"status": "running", "workers_lost": deaths}.items()
        until(lambda wanted=wanted: wanted <= service.client.get(f"/v1/jobs/{job_id}").json().items())
        child(service, worker=True).kill()
    job = service.ended(job_id)
    assert (job["status"], job["error"]["code"], job["workers_lost"]) == ("failed", "worker_lost", 3)
    assert service.run(request())["risk"]


@pytest.mark.slow
def test_a_running_job_outlives_the_death_of_everything(start_service):
    service = start_service()
    job_id = service.submit(request(simulation=endless()["simulation"] | {"max_seconds": 5}))
    until(lambda: service.job(job_id)["status"] == "running")
    service.kill()
    job = start_service().ended(job_id)
    assert (job["status"], job["workers_lost"]) == ("succeeded", 1)


@pytest.mark.slow
def test_queued_jobs_outlive_the_death_of_everything(start_service):
    service = start_service("--workers=0")
    ids = [service.submit(request()) for _ in range(10)]
    service.kill()
    service = start_service()
    assert [numbers(service.ended(job_id)["result"]) for job_id in ids] == [numbers(service.run(request()))] * 10


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties a child to its parent")
def test_children_end_when_serve_is_killed(start_service):
    service = start_service()
    service.wait_for_output("Ready")
    children = service.children()
    service.process.kill()
    assert until(lambda: not any(map(alive, children)))


def test_a_busy_port_or_folder_is_said_plainly(start_service, folder):
    deep = f"--data-dir={'a folder/' * 15}"  # too long for a socket's path
    service = start_service("--workers=0", deep)
    assert service.submit(request())
    for flags, words in [
        ([f"--port={service.url.rpartition(':')[2]}"], "Address already in use"),
        (["--port=0", deep], "Another `tailgauge serve`"),
        (["--redis-url=http://:hunter2@localhost"], "use redis://"),
        (["--redis-url=unix://:hunter2@/nowhere?colour=red"], "use redis://"),
        (["--redis-url=redis+sentinel://:hunter2@localhost:1"], "/MASTER/DB"),
    ]:
        command = Process(folder, "serve", *flags)
        assert command.process.wait(120) != 0
        assert words in command.output
        assert "Traceback" not in command.output
        assert "hunter2" not in command.output
