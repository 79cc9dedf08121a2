"""Full revaluation against NumPy, and memory against the number of samples."""

import timeit

import numpy as np

from benchmarks.baseline import NumpyBook
from benchmarks.desk import option_book
from benchmarks.memory import in_new_process
from benchmarks.report import figure, table
from engine.market.pricing.state import MarketState
from tests.books import loss_of, paper_book


def _pricing(quick):
    options = 500 if quick else 10_000
    request = option_book("directional", "normal", options // 50, options)
    ours, theirs = loss_of(request).book, NumpyBook(request)
    logs = np.log(theirs.spots) + 0.1 * np.random.default_rng(0).standard_normal((512, len(theirs.spots)))
    prices = np.exp(logs).T.copy()

    def rate(function, scenarios):
        return options * scenarios / min(timeit.repeat(function, number=1, repeat=15))

    fast = rate(lambda: ours.values(MarketState(ours.horizon, prices)), len(logs))
    slow = max(rate(lambda n=n: theirs.horizon_values(logs[:n]), n) for n in (1, 4, 20, 100))
    return (
        f"On one thread the kernel gives {figure(fast / 1e6)} million Black-Scholes prices a second, and NumPy with"
        f" `scipy.special.ndtr` {figure(slow / 1e6)} million at its best block size: **{figure(fast / slow, 2)}"
        f" times** as many. The largest gap between the two, over single"
        f" options, is {_largest_gap(request, quick):.1e} of spot."
    )


def _largest_gap(request, quick):
    gaps, moves = [], np.random.default_rng(1).normal(0, 0.3, (200, 1))
    for position in request["positions"][: 20 if quick else 1_000]:
        asset = request["market"]["assets"][int(position["asset"][1:])]
        single = request | {
            "market": request["market"] | {"assets": [asset], "correlation": [[1.0]]},
            "positions": [position | {"quantity": 1, "multiplier": 1}],
        }
        ours, logs = loss_of(single).book, np.log(asset["spot"]) + moves
        gap = ours.values(MarketState(ours.horizon, np.exp(logs).T))[0] - NumpyBook(single).horizon_values(logs)
        gaps.append(np.abs(gap).max() / asset["spot"])
    return max(gaps)


def _memory(quick):
    rows, counts = [], (10**4, 10**5) if quick else (10**6, 10**8)
    for settings in ({"method": "crude"}, {"method": "twist", "stratify": "approximation"}, {"method": "auto"}):
        simulations = (settings | {"samples": count, "seed": 1, "max_seconds": 3600} for count in counts)
        few, many = (in_new_process(paper_book("a1", levels=[0.99]) | {"simulation": s})[2] for s in simulations)
        rows.append([f"`{settings['method']}`", figure(few), figure(many), f"{many / few:.2f}"])
    header = ["method", *(f"peak MB, {count:,} samples" for count in counts), "ratio"]
    return f"{table(header, rows)}\n\nThe whole process's memory, on a book of 20 options."


def measure(quick):
    return {"kernels": f"{_pricing(quick)}\n\n{_memory(quick)}"}
