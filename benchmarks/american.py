"""American options: the time of a desk book against the same book of European ones, and the error against QuantLib."""

import time

import numpy as np

import engine
from benchmarks.desk import exercised, option_book
from benchmarks.report import figure, table
from engine.spec import parse_request
from tests.engine.market.pricing.american_reference import RANGES, premiums, quantlib_premium, random_cases


def _seconds(book: dict, exercise: str, repeats: int) -> float:
    request = parse_request(exercised(book, exercise) | {"simulation": {"seed": 1}})
    times = []
    for _ in range(1 + repeats):  # the first run compiles
        start = time.perf_counter()
        engine.run(request)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def _speed(quick: bool) -> str:
    assets, options, repeats = (10, 200, 1) if quick else (200, 10_000, 5)
    rows = []
    for style, model, dividend_yield in [
        ("directional", "normal", 0.0),
        ("directional", "normal", 0.02),
        ("hedged", "student_t", 0.02),
    ]:
        book = option_book(style, model, assets, options)
        for asset in book["market"]["assets"]:
            asset["dividend_yield"] = dividend_yield
        european, american = (_seconds(book, exercise, repeats) for exercise in ("european", "american"))
        times = map(figure, (european, american, american / european))
        rows.append([f"{style}, {model}", f"{dividend_yield:.0%}", *times])
    return (
        table(["book", "dividend yield", "European, s", "American, s", "ratio"], rows)
        + f"\n\n{options:,} options on {assets} stocks: VaR and CVaR at 99% to the default precision, through"
        f" `engine.run` on one thread, median of {repeats}. Without dividends, calls are never exercised early."
    )


def _accuracy(quick: bool) -> str:
    rows = []
    for kind, (years, vols, rates) in RANGES.items():
        count = 5 if quick else 100 if kind == "two boundaries" else 1_000
        errors = [
            abs(premiums(option, [spot])[0] - quantlib_premium(option, spot)) / spot
            for option, spot in random_cases(kind, count)
        ]
        ranges = (f"{low:g} to {high:g}" for low, high in (years, vols, rates))
        rows.append([kind, *ranges, f"{count:,}", f"{np.median(errors):.1e}", f"{max(errors):.1e}"])
    return (
        table(["options", "years", "vol", "rate and yield", "count", "median error", "worst error"], rows)
        + "\n\nErrors are shares of spot, on random calls and puts that may be exercised early, against QuantLib's"
        " `QdFpAmericanEngine` with its high-precision scheme. That engine refuses options with two exercise"
        " boundaries: their reference is QuantLib's finite differences, whose own error is part of the figure."
    )


def measure(quick: bool) -> dict[str, str]:
    return {"american": f"{_speed(quick)}\n\n{_accuracy(quick)}"}
