"""Every request and `run` or `curl` command that the README and docs/ show, on a real service."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.services import environment

ROOT = Path(__file__).parents[3]
ADDRESS = re.compile(r"(http://)?(localhost|127\.0\.0\.1):8000")


def blocks(language):
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        for k, text in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)):
            yield f"{page.stem}-{k}", text


def requests():
    return [pytest.param(text, id=name) for name, text in blocks("json") if '"kind"' in text and '"status"' not in text]


def commands():
    for name, text in blocks("(?:sh|bash)"):
        if name.startswith("walkthrough"):  # its steps build on each other: see test_walkthrough.py
            continue
        for k, line in enumerate(text.replace("\\\n", " ").splitlines()):
            if re.search("tailgauge (run|backtest)", line):
                yield pytest.param(line, id=f"{name}-{k}", marks=pytest.mark.slow)
            elif line.startswith("curl") and ADDRESS.search(line) and "/ID" not in line:
                yield pytest.param(line.replace("curl", "curl --fail --noproxy '*'", 1), id=f"{name}-{k}")


@pytest.mark.parametrize("body", requests())
def test_a_request_succeeds(service, body):
    reply = service.client.post("/v1/jobs", content=body)
    assert reply.status_code == 202, reply.text
    job = service.ended(reply.json()["id"])
    assert (job["status"], job["error"]) == ("succeeded", None)
    assert "precision_not_reached" not in [warning["code"] for warning in job["result"]["warnings"]]


@pytest.mark.parametrize("line", list(commands()))
def test_a_command_works(service, line):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["bash", "-o", "pipefail", "-c", ADDRESS.sub(service.url, line)]
    ended = subprocess.run(command, cwd=ROOT, env=environment(PATH=path), capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout
