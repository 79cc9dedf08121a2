"""Path events: each method's error as the event gets rarer (Scott 2015, figures 2.4 and 2.6), and auto on hard ones."""

import math
import time

from benchmarks.report import figure, table
from engine.spec import Result
from tests.engine.path.cases import HARD, METHODS, THESIS, codes, run
from tests.engine.path.reference import by_laplace, solve

SHOWN = (
    "ou, reversion 10",
    "ou, 5 years",
    "ou, reversion 10 for 5 years",
    "ou, both levels, reversion 10 for 5 years",
    "cir, reversion 10 for 5 years",
    "cir, minimum nearer zero, 5 years",
    "cir, reaches zero",
    "gbm, both levels",
)


def _error_per_draw(result: Result) -> float:
    found = result.event.probability
    return found.std_error / found.value * math.sqrt(result.run.samples)


def _cell(result: Result) -> str:
    if result.event.probability.value == 0:
        return "no hit"
    return figure(_error_per_draw(result), 2) + " †" * ("skewed_weights" in codes(result))


def _errors_off(result: Result, value: float) -> str:
    return f"{(result.event.probability.value - value) / result.event.probability.std_error:+.1f}"


def _rarity(quick: bool) -> str:
    samples, rows, errors = 20_000 if quick else 2_000_000, [], {}
    for name, case in THESIS.items():
        results = {method: run(*case, samples=samples, max_seconds=600, **how) for method, how in METHODS.items()}
        value = by_laplace(*case)
        rows.append([name, f"{value:.2e}", *map(_cell, results.values()), _errors_off(results["auto"], value)])
        errors.setdefault(case[0]["type"], []).append(_error_per_draw(results["auto"]))
    growth = {process: found[-1] / found[0] for process, found in errors.items()}
    header = ["event", "probability", "first stage", "constant drift", "piecewise drift", "auto", "auto off by, s.e."]
    return (
        f"{table(header, rows)}\n\nRelative error per draw (the coefficient of variation), from {samples:,} draws, on"
        " the processes of Scott's figures 2.4 and 2.6. The probabilities are by Laplace inversion. † The run warned"
        " of skewed weights, so the figure is itself uncertain. From the commonest event to the rarest, `auto`'s error"
        f" is multiplied by {growth['cir']:.2f} for the CIR process and {growth['ou']:.2f} for the OU process."
    )


def _hard(quick: bool) -> str:
    rows = []
    for name in SHOWN[:2] if quick else SHOWN:
        value = solve(*HARD[name], effort=1 if quick else 3)[0]
        start = time.process_time()
        auto = run(*HARD[name])
        seconds = time.process_time() - start
        rows.append(
            [name, f"{value:.2e}", _cell(auto), f"{auto.run.samples:,}", figure(seconds, 2), _errors_off(auto, value)]
        )
    return (
        table(["event", "probability", "error per draw", "draws", "CPU s", "off by, s.e."], rows)
        + "\n\n`auto` to the default precision, ±0.5%, on one thread. The probabilities are by finite differences; the"
        " events are defined in `tests/engine/path/cases.py`."
    )


def measure(quick: bool) -> dict[str, str]:
    return {"path": f"{_rarity(quick)}\n\n{_hard(quick)}"}
