"""Schemathesis against the service's own OpenAPI schema."""

import subprocess
import sys

import pytest

from tests.services import until

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.slow
def test_no_call_gets_a_500_and_no_accepted_request_fails(service, start_service, folder):
    fuzzed = start_service("--max-seconds=1")  # `service` has compiled the kernels
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{fuzzed.url}/openapi.json", "--checks", CHECKS]
    command += ["--max-examples=60", "--seed=1", "--phases=examples,coverage,fuzzing", "--request-timeout=120"]
    fuzzed.wait_for_workers()
    done = subprocess.run([*command, "--suppress-health-check", "all"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    idle = ("tailgauge_queue_depth 0", "tailgauge_jobs_running 0")
    until(lambda: all(line in fuzzed.client.get("/metrics").text for line in idle), 600)
    assert fuzzed.logged("job succeeded")
    assert not fuzzed.logged("job raised an exception") + fuzzed.logged("job lost its worker")
