"""Runs the commands and settings of the Dockerfile and the compose file, without a container."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.jobs import request
from tests.services import Api, Process, RedisServer, environment, free_port

ROOT = Path(__file__).parents[3]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", (ROOT / "docker-compose.yml").read_text())
SERVICES = yaml.safe_load(COMPOSE)["services"]


def test_only_the_api_is_published_and_only_on_loopback():
    assert {name: s["ports"] for name, s in SERVICES.items() if "ports" in s} == {"api": ["127.0.0.1:8000:8000"]}


def test_the_image_gets_every_file_that_it_copies():
    copied = {name for line in re.findall(r"^COPY (?!--)(.+) \S+$", DOCKERFILE, re.M) for name in line.split()}
    assert copied == set(re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.M))
    assert [name for name in copied if not (ROOT / name).exists()] == []


@pytest.mark.slow
def test_the_composed_service_runs_a_job_and_passes_its_health_check(folder, cleanup):
    port = free_port()
    redis = RedisServer(folder, *SERVICES["redis"]["command"][1:], "--bind", "127.0.0.1", "--port", port)
    cleanup.callback(redis.stop)
    assert 'ENTRYPOINT ["tailgauge"]' in DOCKERFILE

    def settings(name: str) -> dict[str, str]:
        image = dict(re.findall(r"(TAILGAUGE_\w+)=(\S+)", DOCKERFILE))
        given = image | SERVICES[name]["environment"]
        return {key: (value or "").replace("@redis:6379", f"@127.0.0.1:{port}") for key, value in given.items()}

    worker = Process(folder, *SERVICES["worker"]["command"], env=settings("worker"))
    cleanup.callback(worker.stop)
    api = Api(folder, *SERVICES["api"]["command"], env=settings("api"))
    cleanup.callback(api.stop)
    api.wait_for_workers()
    assert api.run(request())["risk"]

    check = json.loads(re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", DOCKERFILE)[1])
    check, env = [sys.executable, *check[1:]], environment(TAILGAUGE_PORT=api.url.rpartition(":")[2])
    assert subprocess.run(check, env=env).returncode == 0
    assert (api.stop(), worker.stop()) == (0, 0)
    assert subprocess.run(check, env=env, stderr=subprocess.DEVNULL).returncode != 0
