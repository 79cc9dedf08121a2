"""The manual's walk-through, as a reader types it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.services import ROOT, environment


@pytest.mark.slow
def test_each_step_shows_what_the_page_says(tmp_path):
    page = (ROOT / "docs/walkthrough.md").read_text()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.S | re.M))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    ended = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=environment(PATH=path), capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr

    def number(pattern, text):
        return float(re.findall(pattern, text, re.M)[0].replace(",", ""))

    for said, shown in [
        (r"VaR is about ([\d,]+)", r"^VaR 99% +([\d,]+)"),
        (r"loses about ([\d,]+)", r"^ALDR=\S+ +([\d,]+)"),
        (r"exceeded (\d+) times", r"The 97\.5% VaR was exceeded (\d+) times"),
        (r"falls by about ([\d,]+)", r"^CVaR 99% +[\d,]+ +-([\d,]+)"),
    ]:
        assert number(shown, ended.stdout) == pytest.approx(
            number(said, page), rel=0.01
        )  # five standard errors or more
    for chart in ("tail.png", "backtest.png"):
        assert (tmp_path / chart).read_bytes().startswith(b"\x89PNG")
