import json

import pytest

import engine
from engine.spec import parse_request
from tests.jobs import numbers, with_samples
from tests.services import Cluster
from worker.jobs import result_json


@pytest.fixture
def cluster(folder, cleanup) -> Cluster:
    return Cluster(folder, cleanup)


@pytest.fixture(scope="session")
def long_job() -> tuple[dict, dict]:
    """A request that takes one thread about two seconds, and its numbers from the engine alone."""
    seconds = min(engine.run(parse_request(with_samples(300_000))).run.seconds for _ in range(3))
    request = with_samples(round(300_000 * 2 / seconds))
    return request, numbers(json.loads(result_json(engine.run(parse_request(request), threads=2))))
