"""Desk books: the time that each method takes to reach the same precision."""

import statistics
import time
from pathlib import Path

import numpy as np

from benchmarks.baseline import NumpyBook
from benchmarks.desk import option_book
from benchmarks.report import figure, table
from benchmarks.round_trip import crude_draws, one_worker, over_http
from engine.measures.estimates import relative_width
from tests.books import run

PRECISION = 0.001
MOST_STEPS = 7  # of OpenTURNS's cross-entropy; three or four should reach a tail of 1%
CHART = Path(__file__).parent.parent / "docs" / "images" / "speed.svg"


def _pace(book, samples, **settings):
    """The seconds of setting up and of one draw, from two runs, and the longer run's result."""
    _, short, long = (run(book, samples=count, **settings) for count in (samples // 10, samples // 10, samples))
    per_draw = (long.run.seconds - short.run.seconds) / (long.run.samples - short.run.samples)
    return max(short.run.seconds - per_draw * short.run.samples, 0), per_draw, long


def _others(book, quick):
    """Each other method's seconds, and the draws that crude Monte Carlo needs."""
    crude, samples = crude_draws(book, PRECISION), 10_000 if quick else 50_000
    fixed, per_draw, twisted = _pace(book, samples, method="twist", stratify="approximation", revaluation="full")
    widest = max(relative_width(twisted.risk[0].var), relative_width(twisted.risk[0].cvar))
    seconds = {"`twist` with strata, full revaluation": fixed + per_draw * samples * (widest / PRECISION) ** 2}
    for name, revaluation in (("`crude`, ladder", "ladder"), ("`crude`, full revaluation", "full")):
        fixed, per_draw, _ = _pace(book, samples, method="crude", revaluation=revaluation)
        seconds[name] = fixed + per_draw * crude
    return seconds | {"NumPy, crude": NumpyBook(book).seconds_per_draw() * crude}, crude


def _openturns(book, threshold, quick):
    """Its estimate and standard error, the seconds of its tuning steps, and those of its last step, if it ends."""
    import openturns as ot

    numpy_book, stamps = NumpyBook(book), []

    def losses(sample):
        stamps.append(time.perf_counter())
        if len(stamps) > MOST_STEPS:
            raise TimeoutError
        normals = np.array(sample)
        return np.concatenate([numpy_book.losses(normals[k : k + 4]) for k in range(0, len(normals), 4)])[:, None]

    ot.RandomGenerator.SetSeed(1)
    factors, count = len(numpy_book.spots), 2_000 if quick else 10_000
    loss = ot.CompositeRandomVector(
        ot.PythonFunction(factors, 1, func_sample=losses), ot.RandomVector(ot.Normal(factors))
    )
    sampler = ot.StandardSpaceCrossEntropyImportanceSampling(ot.ThresholdEvent(loss, ot.Greater(), threshold), 0.3)
    sampler.setMaximumOuterSampling(1)
    sampler.setBlockSize(count)
    start = time.perf_counter()
    try:
        sampler.run()
    except TimeoutError:
        return None
    end, result = time.perf_counter(), sampler.getResult()
    return result.getProbabilityEstimate(), result.getStandardDeviation(), stamps[-1] - start, end - stamps[-1]


def _probability(books, quick):
    rows, precision = [], 0.005
    for name, book in books.items():
        if book["model"]["type"] == "normal":
            threshold = run(book).risk[0].var.value
            runs = [run(book | {"measures": {"thresholds": [threshold]}}, seed=seed) for seed in range(5)]
            ours = statistics.median(result.run.seconds for result in runs)
            estimate = f"{runs[0].tail[0].probability.value:.3%}"
            if (found := _openturns(book, threshold, quick)) is None:
                rows.append([name, estimate, f"none in {MOST_STEPS} steps", figure(ours, 2), "", ""])
                continue
            value, error, tuning, last = found
            theirs = tuning + last * max((1.96 * error / value / precision) ** 2, 1)
            estimates = estimate, f"{value:.3%} ± {1.96 * error:.3%}"
            rows.append([name, *estimates, figure(ours, 2), f"{figure(theirs, 2)} †", figure(theirs / ours, 2)])
    return (
        f"One tail probability to ±{precision:.1%}, in process, against OpenTURNS's standard-space cross-entropy"
        " sampler on the NumPy revaluation. Its last step is scaled up to that precision.\n\n"
        + table(["book", "`auto`", "OpenTURNS, as run", "`auto`, s", "OpenTURNS, s", "ratio"], rows)
    )


def _draw_chart(seconds):
    import matplotlib.pyplot as plt

    plt.rcParams.update({"svg.hashsalt": "", "svg.fonttype": "none", "font.size": 9})
    chart, panels = plt.subplots(2, 2, figsize=(9, 4.6), sharex=True, sharey=True, layout="constrained")
    for panel, (name, times) in zip(panels.flat, seconds.items(), strict=True):
        colours = ["#1f6feb"] + ["#9aa4af"] * (len(times) - 1)
        bars = panel.barh([method.replace("`", "") for method in times], list(times.values()), color=colours, log=True)
        panel.bar_label(bars, [f"{figure(value, 2)} s" for value in times.values()], padding=3)
        panel.set(title=name, xlim=(0.03, 3e6), ylim=(len(times) - 0.4, -0.6))
        panel.spines[["top", "right"]].set_visible(False)
    chart.supxlabel(f"Seconds to the 99% VaR and CVaR within ±{PRECISION:.1%}. Grey bars are extrapolated.", size=9)
    chart.savefig(CHART, metadata={"Date": None, "Creator": None})


def measure(quick):
    assets, options, repeats = (10, 200, 1) if quick else (200, 10_000, 9)
    books = {
        f"{style}, {model}": option_book(style, model, assets, options)
        for model in ("normal", "student_t")
        for style in ("directional", "hedged")
    }
    with one_worker(quick) as api:
        seconds = {
            name: {"`auto`, over HTTP": over_http(api, book, PRECISION, repeats)[0]} for name, book in books.items()
        }
    draws = []
    for name, book in books.items():
        others, crude = _others(book, quick)
        seconds[name] |= others
        draws.append(crude)
    if not quick:
        _draw_chart(seconds)
    methods = list(next(iter(seconds.values())))
    rows = [[m + " †" * bool(k), *(figure(times[m], 2) for times in seconds.values())] for k, m in enumerate(methods)]
    rows.append(
        ["**NumPy over `auto`**", *(f"**{figure(t[methods[-1]] / t[methods[0]], 2)}**" for t in seconds.values())]
    )
    rows.append(["draws that crude needs", *(f"{figure(count / 1e6)} million" for count in draws)])
    text = (
        f"{table(['seconds', *books], rows)}\n\nThe 99% VaR and CVaR of {options:,} options on {assets} stocks, each to"
        f" ±{PRECISION:.1%}. `auto` is the median of {repeats} requests to `tailgauge serve --workers 1`, from"
        " sending the body to reading the result. † Extrapolated: the time of a draw on one thread, times the draws"
        " needed. For `twist` those come from a shorter run's intervals, and for crude Monte Carlo from the variance"
        " that `auto` measures for it. NumPy's time of a draw is that of the normal model."
    )
    return {"market": f"{text}\n\n{_probability(books, quick)}"}
