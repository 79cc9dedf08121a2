"""Real processes for tests and benchmarks: `tailgauge serve`, `api` and `worker`, and a Redis of their own."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis, RedisError

from tests.jobs import request
from worker.programs import find_servers

T = TypeVar("T")

# The one setting that passes from the caller's environment: CI sets it to test each Redis server in turn.
REDIS_SERVER = os.environ.get("TAILGAUGE_REDIS_SERVER") or None
COLD_START_SECONDS = 900
ROOT = Path(__file__).parents[1]
UV = shutil.which(ROOT / ".uv/bin/uv") or shutil.which("uv")
TAILGAUGE = (sys.executable, "-m", "app.cli")


def until(condition: Callable[[], T], seconds: float = 60, what: str = "the condition") -> T:
    """The first true value of `condition`. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(0.03)
    return value


def environment(**extra: str) -> dict[str, str]:
    dropped = ("TAILGAUGE_", "PYTHONDONTWRITEBYTECODE")  # without bytecode, each start takes seconds longer
    clean = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return clean | ({"TAILGAUGE_REDIS_SERVER": REDIS_SERVER} if REDIS_SERVER else {}) | extra


# Under nohup the processes that tests start would inherit an ignored hang-up. A caught signal is not inherited.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


class Process:
    """A `tailgauge` command, with its output in a file."""

    def __init__(
        self, folder: Path, *arguments: str, program: Sequence = TAILGAUGE, env: dict | None = None, **options: Any
    ) -> None:
        self._log = folder / f"{arguments[0]}-{time.monotonic_ns()}.log"
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*program, *arguments],
                cwd=folder,
                env=environment(**(env or {})),
                stdout=log,
                stderr=log,
                **options,
            )

    @property
    def output(self) -> str:
        return self._log.read_text()

    def logged(self, message: str, **facts: object) -> list[dict]:
        lines = (json.loads(line) for line in self.output.splitlines() if line.startswith("{") and line.endswith("}"))
        return [line for line in lines if line["message"].startswith(message) and facts.items() <= line.items()]

    def wait_for_output(self, pattern: str) -> re.Match:
        def found() -> re.Match | None:
            ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, self.output
            return match

        return until(found, COLD_START_SECONDS, pattern)

    def children(self) -> list[psutil.Process]:
        return psutil.Process(self.process.pid).children(recursive=True)

    def kill(self) -> None:
        """SIGKILL, for its children too."""
        for process in [psutil.Process(self.process.pid), *self.children()]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        try:
            return self.process.wait(60)
        except subprocess.TimeoutExpired:
            self.kill()
            raise


class Api(Process):
    """`tailgauge serve` or `tailgauge api` on a free port, and a client for it."""

    def __init__(self, folder: Path, *arguments: str, **options: Any) -> None:
        super().__init__(folder, *arguments, "--port=0", **options)
        try:
            self.url = self.wait_for_output(r"listening on (\S+)")[1]
        except BaseException:
            super().stop()
            raise
        self.client = httpx.Client(base_url=self.url, timeout=180, trust_env=False)

    def wait_for_workers(self, count: int = 1) -> None:
        until(lambda: self.client.get("/readyz").json().get("workers", 0) >= count, COLD_START_SECONDS, "workers")

    def submit(self, request: dict, **headers: str) -> str:
        reply = self.client.post("/v1/jobs", json=request, headers=headers)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def job(self, job_id: str) -> dict:
        return self.client.get(f"/v1/jobs/{job_id}").raise_for_status().json()

    def under_way(self, job_id: str) -> None:
        until(lambda: self.job(job_id)["progress"] > 0, what="the job's progress")

    def metrics(self) -> dict[tuple[str, ...], float]:
        """By name and labels' values."""
        families = text_string_to_metric_families(self.client.get("/metrics").text)
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    def ended(self, job_id: str) -> dict:
        def look() -> dict | None:
            job = self.client.get(f"/v1/jobs/{job_id}", headers={"Prefer": "wait=5"}).json()
            return job if job.get("finished_at") else None

        return until(look, 180, "the job to end")

    def run(self, request: dict) -> dict:
        """The request's result."""
        job = self.ended(self.submit(request))
        assert job["status"] == "succeeded", job
        return job["result"]

    def stop(self, number: int = signal.SIGTERM) -> int:
        self.client.close()
        return super().stop(number)


class RedisServer:
    """A Redis that a test can kill and start again on the same data. A `Path` is run whatever its version."""

    def __init__(self, folder: Path, *flags: str, server: str | Path | None = REDIS_SERVER) -> None:
        folder.mkdir(exist_ok=True)
        program = server if isinstance(server, Path) else find_servers(server)[0].program
        self._command = [program, "--port", "0", "--unixsocket", "r.sock", "--save", ""]
        self._command += ["--appendonly", "yes", "--appendfsync", "always", "--logfile", "r.log", *flags]
        self._folder, self.url = folder, f"unix://{folder}/r.sock"
        password = flags[flags.index("--requirepass") + 1] if "--requirepass" in flags else None
        self.client = Redis.from_url(self.url, password=password)
        self.start()

    def start(self) -> None:
        def answers() -> bool:
            with suppress(RedisError):
                return bool(self.client.ping())
            return False

        self.process = subprocess.Popen(self._command, cwd=self._folder)
        until(answers, what="Redis")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


class Cluster:
    """An API and the workers that a test adds, on `url` or else on a Redis of their own. `cleanup` stops them all."""

    def __init__(self, folder: Path, cleanup: ExitStack, url: str | None = None) -> None:
        self._folder, self._cleanup = folder, cleanup
        if url is None:
            self.redis = RedisServer(folder)
            cleanup.callback(self.redis.stop)
        self._url = url or self.redis.url
        self.api = self.add_api()

    def add_api(self, *flags: str) -> Api:
        api = Api(self._folder, "api", f"--redis-url={self._url}", *flags)
        self._cleanup.callback(api.stop)
        return api

    def add_workers(
        self, count: int = 1, *, wait: bool = True, warm: bool = False, flags: Sequence[str] = ()
    ) -> list[Process]:
        flags = ["worker", f"--redis-url={self._url}", "--warm-up" if warm else "--no-warm-up", *flags]
        workers = [Process(self._folder, *flags) for _ in range(count)]
        for worker in workers:
            self._cleanup.callback(worker.stop, signal.SIGKILL)
            if wait:
                worker.wait_for_output("worker ready")
        return workers


def warm_workers(cluster: Cluster, count: int) -> list[Process]:
    """Each has run a job, so that it is quick to help."""
    workers = cluster.add_workers(count)
    while not all(worker.logged("job succeeded") for worker in workers):
        for job_id in [cluster.api.submit(request()) for _ in range(2 * count)]:
            cluster.api.ended(job_id)
    return workers


def shared_job(api: Api, workers: list[Process], body: dict) -> dict:
    """A finished job, some of whose batches helpers ran. On a busy machine one can end before any helper has answered,
    so there are a few tries. The log line comes after the result is stored."""

    def was_helped() -> bool:
        return any(line["shared_batches"] for w in workers for line in w.logged("job was shared", job=job["id"]))

    for _ in range(3):
        job = api.ended(api.submit(body))
        assert job["status"] == "succeeded", job
        with suppress(AssertionError):
            until(was_helped, 3)
            return job
    raise AssertionError("No helper ran a batch of the job.")


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])
