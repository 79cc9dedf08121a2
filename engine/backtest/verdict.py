"""One level's backtest: its tests, and what they say in plain words."""

from datetime import date
from itertools import compress

import numpy as np

from engine.backtest.statistics import acerbi_szekely, basel_zone, conditional_coverage, independence, kupiec
from engine.kernels.jit import Floats
from engine.spec.result import Backtest, DailySeries, percent

_FEW_EXPECTED = 2.5  # exceptions: Basel's 250 days at 99%. With fewer, even twice the right rate usually passes


def judged(
    level: float,
    losses: Floats,
    var: Floats,
    cvar: list[float] | None,
    dates: list[date] | None,
    confidence: float,
    tie: float = 0.0,
) -> Backtest:
    """A loss within `tie` of its VaR is no exception."""
    hits, tail = losses > var + tie, 1 - level
    found = Backtest(
        level=level,
        days=len(hits),
        exceptions=int(hits.sum()),
        expected_exceptions=round(len(hits) * tail, 9),
        exception_dates=dates and list(compress(dates, hits)),
        kupiec=kupiec(hits, tail),
        independence=independence(hits),
        conditional_coverage=conditional_coverage(hits, tail),
        acerbi_szekely=acerbi_szekely(losses, hits, np.array(cvar), tail) if cvar else None,
        zone=basel_zone(hits, tail),
        passed=True,
        verdict="",
        series=DailySeries(dates=dates, var=var.tolist(), cvar=cvar, loss=losses.tolist(), exception=hits.tolist()),
    )
    failures = _failures(found, 1 - confidence)
    found.passed, found.verdict = not failures, " ".join([_count(found), *(failures or [_no_failure(found)])])
    return found


def _count(test: Backtest) -> str:
    return (
        f"The {percent(test.level)} VaR was exceeded {test.exceptions:,} time{'s' * (test.exceptions != 1)} in "
        f"{test.days:,} ({test.exceptions / test.days:.2%}), against {test.expected_exceptions:,.1f} expected."
    )


def _failures(test: Backtest, significance: float) -> list[str]:
    failures = []
    if test.kupiec.p_value < significance:
        many = test.exceptions > test.expected_exceptions
        failures.append(
            "That is too often: it understates the risk." if many else "That is too seldom: it overstates the risk."
        )
    if test.independence.p_value < significance:
        hits = np.array(test.series.exception)
        clustered = hits[1:][hits[:-1]].mean() > hits[1:].mean()
        failures.append(
            "The exceptions come in clusters: it is slow to follow the market."
            if clustered
            else "Exceptions follow each other less often than chance would have it."
        )
    if not failures and test.conditional_coverage.p_value < significance:
        failures.append("Their number and their clustering, taken together, are more than chance explains.")
    if test.acerbi_szekely and test.acerbi_szekely.p_value < significance:
        failures.append("The losses beyond it add up to more than its CVaR allows.")
    return failures


def _no_failure(test: Backtest) -> str:
    if test.expected_exceptions < _FEW_EXPECTED:
        return "No test rejects it, but the history is too short to show much."
    return "No test rejects it."
