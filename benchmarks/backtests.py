"""Backtests of ten hedged straddles on thirteen years of made-up history, beside NumPy and beside separate jobs."""

import statistics

import numpy as np

import engine
from benchmarks.baseline import NumpyBook
from benchmarks.desk import vega_book
from benchmarks.report import figure, table
from benchmarks.round_trip import answer, encoded, one_worker, timed
from engine.fitting.model import fit_model
from engine.fitting.returns import LogReturns
from engine.spec import parse_request
from engine.spec.backtest import DAILY_RELATIVE_ERROR, RISKMETRICS_DECAY, ModelChoice

STOCKS, WINDOW, LEVEL = 10, 500, 0.99
SAMPLED_JOBS = 60


def straddles():
    book = vega_book("normal", STOCKS, STOCKS) | {"horizon": {"days": 1, "days_per_year": 252}}
    book["positions"] = []
    for asset in book["market"]["assets"]:
        terms = {"type": "european", "asset": asset["id"], "strike": asset["spot"], "expiry": 0.25}
        size = 1e6 / asset["spot"]
        book["positions"] += [terms | {"option": side, "quantity": -size} for side in ("call", "put")]
        book["positions"].append({"type": "stock", "asset": asset["id"], "quantity": 0.1 * size})
    return book


def log_moves(baseline, days):
    """The book's own correlation, with Student t shocks and a volatility that drifts."""
    rng, level = np.random.default_rng(2028), np.zeros(days)
    for day in range(1, days):
        level[day] = 0.98 * level[day - 1] + 0.07 * rng.standard_normal()
    scales = np.exp(level) * np.sqrt(4 / rng.chisquare(6, days))
    return scales[:, None] * rng.standard_normal((days, 2 * STOCKS)) @ baseline.to_moves


def numpy_var(baseline, moves):
    """Filtered historical simulation: the recursion runs over all windows at once, and then each day is revalued."""
    windows = np.lib.stride_tricks.sliding_window_view(moves[:-1], WINDOW, axis=0).transpose(2, 0, 1)
    variances = np.empty((WINDOW + 1, *windows.shape[1:]))
    variances[0] = np.mean(windows**2, axis=0)
    for i, row in enumerate(windows):
        variances[i + 1] = RISKMETRICS_DECAY * variances[i] + (1 - RISKMETRICS_DECAY) * row**2
    scenarios = (windows[:, d] * np.sqrt(variances[-1, d] / variances[:-1, d]) for d in range(windows.shape[1]))
    return [np.sort(baseline.losses_under(each))[-1 - round(WINDOW * (1 - LEVEL))] for each in scenarios]


def one_call(api, request):
    return timed(lambda: answer(api, encoded(request)))[0]


def separate_job(book, window):
    """The request that a caller would post for one day. Fitting it is not timed."""
    fit = fit_model(LogReturns(window, np.ones(window.shape, bool)), ModelChoice(type="student_t"), 1)
    market, vols = book["market"], (fit.deviations * np.sqrt(252)).tolist()
    rows = [each | {"vol": vol} for each, vol in zip(market["assets"] + market["factors"], vols, strict=True)]
    market = market | {"assets": rows[:STOCKS], "factors": rows[STOCKS:], "correlation": fit.dependence.matrix.tolist()}
    model, simulation = {"type": "student_t", "dof": fit.dof}, {"relative_error": DAILY_RELATIVE_ERROR, "seed": 1}
    return book | {"market": market, "model": model, "simulation": simulation}


def measure(quick):
    book, days = straddles(), 30 if quick else 2_769
    moves = log_moves(baseline := NumpyBook(book), WINDOW + days)
    request = {name: book[name] for name in ("market", "positions", "horizon")} | {"kind": "backtest", "window": WINDOW}
    request |= {
        "history": {"ids": list(baseline.index), "moves": np.expm1(moves).tolist()},
        "measures": book["measures"],
    }
    parsed = parse_request(request)
    ours = [timed(lambda: engine.run(parsed, threads=1).backtest[0].series.var) for _ in range(3)]
    theirs = [timed(lambda: numpy_var(baseline, moves)) for _ in range(3)]
    np.testing.assert_allclose(ours[0][1], theirs[0][1], rtol=1e-6)
    filtered = [min(seconds for seconds, _ in runs) for runs in (ours, theirs)]

    jobs = [separate_job(book, moves[day : day + WINDOW]) for day in np.linspace(0, days, SAMPLED_JOBS).astype(int)]
    with one_worker(quick) as api:
        each = statistics.mean(one_call(api, job) for job in jobs[: 2 if quick else None])
        fitted = [one_call(api, request | {"model": {"type": "student_t"}}), each * days]
    rows = [
        [name, beside, figure(pair[0], 2), figure(pair[1], 2), f"{pair[0] / pair[1]:.2f}"]
        for name, beside, pair in (("filtered historical", "NumPy", filtered), ("Student t", "a job a day", fitted))
    ]
    return {
        "backtests": table(["model", "beside", "seconds", "its seconds", "ratio"], rows)
        + f"\n\nShort straddles with hedges on {STOCKS} stocks, each with a volatility factor, over {days:,} days of"
        f" made-up history with a window of {WINDOW}. The first row is in process on one thread, the best of three, and"
        " both sides give the same VaRs. The second is over HTTP with one worker, to the same"
        f" ±{DAILY_RELATIVE_ERROR:.0%} a day. Its jobs' time is scaled from {SAMPLED_JOBS} of them and leaves out"
        " their fits."
    }
