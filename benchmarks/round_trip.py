"""Times a request from sending its body to reading its result."""

import json
import statistics
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from engine.measures.estimates import relative_width
from tests.books import run
from tests.jobs import request
from tests.services import Api, Cluster

TRIVIAL = request(
    market={"assets": [{"id": "A", "spot": 100, "vol": 0.3}]},
    positions=[{"type": "stock", "asset": "A", "quantity": 1}],
    measures={"thresholds": [5]},
    simulation={"method": "crude", "samples": 1_000, "seed": 1},
)


@contextmanager
def fresh_cluster():
    with ExitStack() as cleanup:
        yield Cluster(Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="tg-"))), cleanup)


def timed(action, *arguments):
    start = time.perf_counter()
    value = action(*arguments)
    return time.perf_counter() - start, value


def answer(api, body):
    """The result, in one call."""
    job = api.client.post("/v1/jobs", content=body, headers={"Prefer": "wait=170"}).json()
    assert job["status"] == "succeeded", job
    return job["result"]


def encoded(book):
    return json.dumps(book).encode()


@contextmanager
def one_worker(quick):
    with tempfile.TemporaryDirectory(prefix="tg-") as folder:
        api = Api(Path(folder), "serve", "--workers=1", *["--no-warm-up"] * quick)
        try:
            api.wait_for_workers()
            yield api
        finally:
            api.stop()


def crude_draws(book, precision):
    """How many draws crude Monte Carlo needs, from the variance that `auto` measures for it."""
    exact = run(book, relative_error=precision)
    both = exact.risk[0].var, exact.risk[0].cvar
    draws = exact.run.samples * max(e.variance_reduction * (relative_width(e) / precision) ** 2 for e in both)
    return draws * (1.96 * both[1].std_error / both[1].value / relative_width(both[1])) ** 2  # it needs no t quantile


def over_http(api, book, precision, repeats, first_seed=0):
    """The median seconds and samples of `repeats` runs with different seeds, none of which may run out of time."""
    rows, size = (book["positions"], "quantity") if book["kind"] == "market" else (book["obligors"], "exposure")
    times, samples = [], []
    for seed in range(first_seed, first_seed + repeats):
        rows[0][size] *= 1 + 1e-7  # so that nothing kept from the last request can serve
        body = encoded(book | {"simulation": {"relative_error": precision, "seed": seed}})
        seconds, result = timed(answer, api, body)
        assert "precision_not_reached" not in {warning["code"] for warning in result["warnings"]}
        times.append(seconds)
        samples.append(result["run"]["samples"])
    return statistics.median(times), statistics.median(samples)
