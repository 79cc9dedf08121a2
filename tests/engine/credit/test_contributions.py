"""Shares of CVaR against the exact Euler allocation."""

from functools import cache

import pytest

from tests.checks import assert_close, assert_covers
from tests.engine.credit.exact import contributions, credit, loan
from tests.engine.credit.hard_books import HARD_BOOKS, MIXED
from tests.engine.credit.running import ANY_BOOK, METHODS, run

LEVEL = 0.995
_LUMPY = [loan(60, 1, 0.02, 0.4), loan(20, 2, 0.01, 0.5, 1), loan(1, 25, 0.002, 0.3), loan(10, 1, 0.02, -0.4)]
BOOKS = {
    name: credit(rows, dof, levels=[LEVEL], contributions=True)
    for name, rows, dof in [
        ("lumpy", _LUMPY, None),
        ("lumpy, t", _LUMPY[1:3], 5),
        ("mixed LGD", MIXED, None),
        ("mostly one atom", [loan(1, 10, 0.02, 0.3), loan(1, 10, 0.005, 0.3), loan(1, 3, 0.01, 0.3)], None),
        ("a safe name", [loan(60, 1, 0.02, 0.4), loan(1, 5, 1e-8, 0.2)], None),
    ]
}


@cache
def known(name):
    return contributions(BOOKS[name], LEVEL)


def shares(result):
    return {part.group: part.cvar for part in result.risk[0].contributions}


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "auto") for name in BOOKS] + [("lumpy", method) for method in ANY_BOOK[1:]] + [("lumpy, t", "conditional")],
)
def test_shares_are_eulers_and_add_up(name, method):
    result = run(BOOKS[name], samples=100_000, **METHODS[method])
    found = shares(result).values()
    for estimate, value in zip(found, known(name), strict=True):
        assert_close(estimate, value, reference_error=2e-3 * value, precision=0.3)
    assert sum(estimate.value for estimate in found) == pytest.approx(result.risk[0].cvar.value, rel=1e-9)
    assert result.run.samples == pytest.approx(100_000, rel=0.05)


def test_shares_of_a_book_sampled_along_lines():
    rows = HARD_BOOKS["small loans"]["obligors"]
    result = run(credit(rows, levels=[LEVEL], contributions=True), samples=8_000)
    assert "lines" in result.run.choice
    for estimate, value in zip(shares(result).values(), contributions(credit(rows), LEVEL, rows=2), strict=False):
        assert_close(estimate, value)


@pytest.mark.parametrize("dof", [None, 5])
def test_shares_of_a_few_large_groups_come_from_the_lines(dof):
    """Two groups are made of the same rows, which the book merges, one to two."""
    first, second = loan(300, 1, 0.02, 0.5), loan(150, 2, 0.01, 0.6, factor=1)
    apart = [first | {"count": 3, "pd": 0.02 + i * 1e-12} for i in range(100)]
    rows = [row | {"count": count, "group": group} for row in apart for count, group in ((1, "a"), (2, "b"))]
    result = run(credit([*rows, second | {"group": "c"}], dof, levels=[LEVEL], contributions=True), relative_error=0.02)
    assert "lines" in result.run.choice
    assert result.run.samples < 7_000  # whole scenarios would take 5,000 more
    of_first, of_second = contributions(credit([first, second], dof), LEVEL, step=0.2)
    for estimate, value in zip(shares(result).values(), (of_first / 3, of_first * 2 / 3, of_second), strict=True):
        assert_close(estimate, value)


def test_rows_report_under_their_group_then_id_then_place():
    same = loan(10, 1, 0.05, 0.4)
    rows = [
        same | {"group": "g", "id": "a"},
        same | {"id": "b"},
        same | {"group": "g"},
        loan(1, 7, 1, 0),
        loan(1, 7, 0, 0),
    ]
    found = shares(run(credit(rows, levels=[LEVEL], contributions=True), samples=4_000))
    assert list(found) == ["g", "b", "obligor 3", "obligor 4"]
    assert found["g"].value == pytest.approx(2 * found["b"].value)
    assert (found["obligor 3"].ci, found["obligor 4"].ci) == ((7, 7), (0, 0))


def test_one_obligors_share_is_exact():
    found = shares(run(credit([loan(1, 100, 0.001, 0.4), loan(1, 7, 1, 0)], levels=[LEVEL], contributions=True)))
    assert [estimate.value for estimate in found.values()] == pytest.approx([20, 7])


@pytest.mark.slow
@pytest.mark.parametrize("name", BOOKS)
def test_the_shares_intervals_cover(name):
    runs = [shares(run(BOOKS[name], seed=seed, samples=30_000)).values() for seed in range(100)]
    for estimates, value in zip(zip(*runs, strict=True), known(name), strict=True):
        assert_covers(estimates, value, reference_error=2e-3 * value * (name == "mixed LGD"))
