"""The package, installed away from the checkout with the newest dependencies that it allows."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.jobs import request
from tests.services import Api, environment

ROOT = Path(__file__).parents[3]
UV = shutil.which(ROOT / ".uv/bin/uv") or shutil.which("uv")


@pytest.mark.slow
@pytest.mark.skipif(not UV, reason="needs uv, which `make install` fetches")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_run_and_serve_work_when_installed(source, tmp_path, folder, cleanup):
    def uv(*arguments):
        subprocess.run([UV, "--quiet", *arguments], cwd=tmp_path, check=True)

    if source == "wheel":
        uv("build", ROOT, "--python", sys.executable, "--out-dir", "dist")
    uv("venv", "--python", sys.executable, "venv")
    package = next(tmp_path.glob("dist/*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    uv("pip", "install", "--python", "venv", package)
    program, alone = [tmp_path / "venv/bin/tailgauge"], {"PYTHONPATH": ""}

    command, body = [*program, "run", "-", "--json"], json.dumps(request()).encode()
    printed = json.loads(subprocess.check_output(command, input=body, cwd=folder, env=environment(**alone)))
    api = Api(folder, "serve", "--workers=1", "--no-warm-up", program=program, env=alone)
    cleanup.callback(api.stop)
    assert api.run(request())["risk"] == printed["risk"]
    linked = re.findall(r'(?:src|href)="([^"#]+\.(?:js|css))"', api.client.get("/").text + api.client.get("/docs").text)
    assert len(linked) >= 4
    assert {api.client.get(path).status_code for path in [*linked, "/static/examples/options.json"]} == {200}
