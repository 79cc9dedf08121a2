"""What contributions, random LGDs and a Gaussian copula add to a desk book's time, and the command's start-up."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.credit import SECTORS, loan_book
from benchmarks.desk import option_book
from benchmarks.report import figure, table
from benchmarks.round_trip import one_worker, over_http
from engine.spec.common import DEFAULT_RELATIVE_ERROR
from tests.services import TAILGAUGE, environment

EXAMPLE = Path(__file__).parent.parent / "examples" / "options.json"
LIBRARIES = "import click, numba, pydantic.main, rich.console, scipy.linalg, scipy.sparse, scipy.special"


def _copula(book, **dof):
    assets = [asset | {"marginal": {"type": "student_t", "dof": 5}} for asset in book["market"]["assets"]]
    return book | {"model": {"type": "copula", **dof}, "market": book["market"] | {"assets": assets}}


def _by_sector(book):
    obligors = [row | {"group": f"sector-{i % SECTORS}"} for i, row in enumerate(book["obligors"])]
    return book | {"obligors": obligors, "measures": book["measures"] | {"contributions": True}}


def _random_lgds(book):
    """Each keeps its mean, and rises when the common factor falls."""

    def beta(mean):
        return {"type": "beta", "a": round(4 * mean, 2), "b": round(4 * (1 - mean), 2), "loadings": [0.3]}

    return book | {"obligors": [row | {"lgd": beta(row["lgd"])} for row in book["obligors"]]}


def _pairs(quick):
    hedged = option_book("hedged", "normal", *((10, 200) if quick else ()))
    four = {"levels": [0.95, 0.975, 0.99, 0.999], "contributions": True}
    yield "Hedged options: four levels with contributions, against one level", hedged | {"measures": four}, hedged
    yield "Hedged options, t marginals: a Gaussian copula, against a t copula", _copula(hedged), _copula(hedged, dof=5)
    for model in ("Gaussian", "t, 8 dof"):
        loans = loan_book(model, 2_000 if quick else 10_000)
        yield f"Loans ({model}): contributions by sector, against none", _by_sector(loans), loans
        yield f"Loans ({model}): random LGDs, against fixed ones", _random_lgds(loans), loans


def _ratios(quick):
    rows, repeats = [], 1 if quick else 9
    with one_worker(quick) as api:
        for name, *books in _pairs(quick):
            # In turns, so that a slow spell of the machine falls on both.
            times = [
                [over_http(api, book, DEFAULT_RELATIVE_ERROR, 1, seed)[0] for book in books] for seed in range(repeats)
            ]
            ours, plain = map(statistics.median, zip(*times, strict=True))
            rows.append([name, figure(ours, 2), figure(plain, 2), f"{ours / plain:.1f}"])
    return table(["book", "seconds", "against", "ratio"], rows) + (
        f"\n\nThe desk books above, to ±{DEFAULT_RELATIVE_ERROR:.1%}: the median of {repeats} requests to one worker."
    )


def _start_up(quick):
    def seconds(command):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=environment())
        return time.perf_counter() - start

    commands = [*TAILGAUGE, "run", EXAMPLE], [sys.executable, "-c", LIBRARIES]
    times = [list(map(seconds, commands)) for _ in range(2 if quick else 10)][1:]  # the first may compile
    ours, libraries = map(statistics.median, zip(*times, strict=True))
    return (
        f"`tailgauge run examples/options.json` takes {figure(ours, 2)} s from start to exit once its kernels are"
        f" cached. That is {ours / libraries:.1f} times what Python takes to import the libraries that it stands on."
    )


def measure(quick):
    return {"features": f"{_ratios(quick)}\n\n{_start_up(quick)}"}
