"""Books whose volatilities, curves and currencies move, beside NumPy and beside the price-only desk book."""

import statistics

from benchmarks.baseline import NumpyBonds, NumpyBook
from benchmarks.desk import bond_book, exercised, on_a_curve, option_book, stock_book, vega_book
from benchmarks.memory import in_new_process
from benchmarks.report import figure, table
from benchmarks.round_trip import crude_draws, one_worker, over_http

PRECISION = 0.001
MODELS = ("normal", "student_t")


def _desks(quick):
    assets, options, repeats = (10, 200, 1) if quick else (200, 10_000, 9)
    rows = []
    with one_worker(quick) as api:
        for model in MODELS:
            vega, bonds = vega_book(model, assets, options), bond_book(model, options)
            books = {
                "prices only": (option_book("hedged", model, assets, options), NumpyBook),
                "a volatility factor for each stock": (vega, NumpyBook),
                "that, with American options": (exercised(vega, "american"), None),
                "that, with European options on a moving curve": (on_a_curve(vega), None),
                "bonds and swaps": (bonds, NumpyBonds),
            }
            seconds = [over_http(api, book, PRECISION, repeats)[0] for book, _ in books.values()]
            for (name, (book, baseline)), time, beside in zip(books.items(), seconds, (0, 0, 1, 1, 0), strict=True):
                numpy = baseline and figure(baseline(book).seconds_per_draw() * crude_draws(book, PRECISION) / time, 2)
                rows.append([model, name, figure(time, 2), f"{time / seconds[beside]:.2f}", numpy or ""])
    return table(["model", "book", "seconds", "ratio", "NumPy over `auto`"], rows) + (
        f"\n\nThe 99% VaR and CVaR to ±{PRECISION:.1%}, as the median of {repeats} requests to one worker. The books"
        f" have {options:,} hedged options on {assets} stocks, or as many bonds and swaps on three curves in two"
        " currencies. The ratio is to the price-only book, or for a row that begins with *that*, to the book with"
        " volatility factors."
    )


def _loadings(quick):
    rows = []
    for model in MODELS:
        found = []
        for assets in (150, 300) if quick else (1_000, 10_000):
            runs = [in_new_process(stock_book(model, assets) | {"simulation": {"seed": seed}}) for seed in range(3)]
            found.append([statistics.median(column) for column in zip(*runs, strict=True)])
            seconds, samples, peak = found[-1]
            rows.append([model, f"{assets:,}", f"{samples:,}", figure(seconds, 2), f"{seconds / found[0][0]:.1f}"])
            rows[-1] += [figure(1e9 * seconds / samples / assets, 2), figure(peak), f"{peak / found[0][2]:.1f}"]
    heads = ["model", "stocks", "samples", "CPU s", "over the first", "ns a stock and sample", "peak MB"]
    return table([*heads, "over the first"], rows) + (
        "\n\nLong and short stocks with 12 loadings each, to the default precision, as the median of three seeds."
        " Memory is the whole process's."
    )


def measure(quick):
    return {"factors": f"{_desks(quick)}\n\n{_loadings(quick)}"}
