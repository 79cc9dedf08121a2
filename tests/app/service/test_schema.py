"""Schemathesis against the service's own OpenAPI schema."""

import subprocess
import sys

import pytest

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.parametrize("examples", [5, pytest.param(150, marks=pytest.mark.slow)])
def test_no_call_gets_a_500_and_no_accepted_request_fails(service, start_service, folder, examples):
    fuzzed = start_service("--max-seconds=1")  # `service` has compiled the kernels
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{fuzzed.url}/openapi.json", "--checks", CHECKS]
    phases = "examples,fuzzing" + (",coverage" if examples > 5 else "")
    command += ["--max-examples", str(examples), "--seed", "1", "--phases", phases, "--request-timeout", "120"]
    fuzzed.wait_for_workers()
    done = subprocess.run([*command, "--suppress-health-check", "all"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    jobs = fuzzed.client.get("/v1/jobs", params={"limit": 1000}).json()["jobs"]
    assert len(jobs) >= 3
    for job in jobs:
        assert fuzzed.ended(job["id"])["error"] is None, fuzzed.client.get(f"/v1/jobs/{job['id']}/request").text
