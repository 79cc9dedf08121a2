"""New loans, against exact distributions."""

import numpy as np
import pytest

from tests.checks import assert_close, assert_covers
from tests.engine.credit.exact import Exact, beta, credit, loan
from tests.engine.credit.running import run
from tests.engine.what_if.asking import ask, base_of, own_runs
from tests.random_books import credit_book

LEVEL = 0.995
BOOK = [loan(150, 2, 0.02, 0.5), loan(60, 3, 0.01, 0.4, factor=2)]  # nothing loads on the second factor


@pytest.fixture(scope="module", params=[None, 6], ids=["gaussian", "t"])
def book(request):
    body = credit(BOOK, request.param, levels=[LEVEL])
    return body, base_of(body), Exact.of(body, 0.2)


@pytest.mark.parametrize(
    ("trade", "is_large"),
    [
        ([loan(1, 1, 1e-4, 0.6)], False),
        ([loan(1, 4, 0.03, 0.7, factor=1)], False),
        ([loan(6, 1, 0.2, 0.3), loan(1, 5, 0.001, -0.5, factor=2)], False),
        ([loan(1, 400, 0.002, 0.3)], True),
        ([loan(1, 900, 1e-4, -0.9)], True),
    ],
    ids=["safe", "on an unused factor", "several", "a large name", "one that fails in a boom"],
)
def test_new_loans_change_a_book_as_its_exact_distribution_says(book, trade, is_large):
    body, base, before = book
    result, after = ask(base, trade), Exact.of(body | {"obligors": BOOK + trade}, 0.2)
    risk = result.trades[0].risk[0]
    assert own_runs(result) >= is_large
    assert_close(risk.cvar, after.cvar(LEVEL), precision=0.004)
    assert_close(risk.cvar_change, after.cvar(LEVEL) - before.cvar(LEVEL), precision=0.05)
    low, high = risk.var_change.ci
    assert low - 1e-9 <= after.var(LEVEL) - before.var(LEVEL) <= high + 1e-9


def test_a_new_loan_with_a_random_lgd_adds_its_share():
    body, new = credit(BOOK, levels=[LEVEL]), loan(1, 3, 0.02, 0.5, lgd=beta(2, 3, 0.5, 0.3))
    change = Exact.of(body | {"obligors": [*BOOK, new]}, 0.2).cvar(LEVEL) - Exact.of(body, 0.2).cvar(LEVEL)
    assert_close(ask(base_of(body), [new]).trades[0].risk[0].cvar_change, change, precision=0.02)


def test_a_sure_loss_shifts_everything_and_a_sure_survivor_nothing(book):
    sure, safe = (trade.risk[0] for trade in ask(book[1], [loan(2, 3, 1, 0.5)], [loan(1, 9, 0, 0.5)]).trades)
    assert np.array([sure.var_change.ci, sure.cvar_change.ci, safe.cvar_change.ci]) == pytest.approx(
        np.outer([6, 6, 0], [1, 1])
    )


def test_a_book_with_no_loan_in_doubt_takes_on_the_trades_risk():
    base = base_of(credit([loan(1, 7, 1, 0.3)], levels=[LEVEL]))
    assert_close(ask(base, BOOK).trades[0].risk[0].cvar_change, Exact.of(credit(BOOK), 0.2).cvar(LEVEL))


@pytest.mark.slow
def test_the_intervals_of_changes_cover(book):
    body, _, before = book
    trade = [loan(3, 2, 0.01, 0.6)]
    change = Exact.of(body | {"obligors": BOOK + trade}, 0.2).cvar(LEVEL) - before.cvar(LEVEL)
    assert_covers([ask(base_of(body, seed), trade).trades[0].risk[0].cvar_change for seed in range(150)], change)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 30))])
def test_lending_twice_to_some_of_an_everyday_book_agrees_with_a_run_of_that(seed):
    body = credit_book(seed)
    trade = [{name: value for name, value in row.items() if name != "id"} for row in body["obligors"][:3]]
    after = run(body | {"obligors": body["obligors"] + trade}, seed=2).risk
    for risk, exact in zip(ask(base_of(body), trade).trades[0].risk, after, strict=True):
        assert_close(risk.cvar, exact.cvar.value, reference_error=exact.cvar.std_error)
