"""Estimates and their intervals against answers from elsewhere."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from tests.checks import assert_close, assert_covers
from tests.engine.credit import glasserman_li
from tests.engine.credit.exact import Exact, beta, credit, loan, normal_rule
from tests.engine.credit.hard_books import HARD_BOOKS, MIXED
from tests.engine.credit.plain import losses_by_row
from tests.engine.credit.running import ANY_BOOK, METHODS, codes, reduction, run
from tests.engine.credit.thesis import ROWS, alike, random_lgd

TWO_SECTORS = [loan(40, 1, 0.03, 0.4), loan(15, 3, 0.01, 0.5, 1), loan(1, 8, 0.005, -0.3)]
PLAIN_BOOKS = {
    "fixed": credit(TWO_SECTORS, thresholds=[10, 20], levels=[0.99]),
    "fixed, t": credit(TWO_SECTORS, 5, thresholds=[10, 25], levels=[0.99]),
    "mixed": credit(MIXED, thresholds=[8.5], levels=[0.99]),
    "mixed, t": credit(MIXED, 5, thresholds=[8.5], levels=[0.99]),
}
# Every row on several factors, which `Exact` cannot solve, and the ends of each parameter's range.
TANGLED = [
    loan(6, 1.3, 0.1, 0) | {"loadings": [0.3, -0.4, 0.2], "lgd": beta(0.3, 0.4, 0, 0.6) | {"loadings": [0.5, 0.5]}},
    loan(4, 2.1, 0.05, 0) | {"loadings": [0.6, 0.8], "lgd": beta(5, 2, 1, 0, 2)},
    loan(3, 0.9, 0.2, 0.2, lgd=beta(2, 2, 0, -1)),
    loan(5, 1.7, 0.07, 0) | {"loadings": [0.1, 0.3, 0.5], "lgd": 0.45},
    loan(1, 2.0, 1, 0.5, lgd=beta(1, 3, 0.7, 0.5)),
    loan(2, 50.0, 0, 0.5),
]
# Left to the slow test of coverage, since their exact answers take long.
SLOW_TO_SOLVE = (
    "small loans and a large name",
    "nearly independent loans and a large name",
    "small loans in sectors",
    "small loans and large names, t",
    "opposite sectors, t",
    "large names, t",
    "mixed LGD, t",
    "small loans with random LGDs",
)


@cache
def known(name):
    return Exact.of((HARD_BOOKS | PLAIN_BOOKS)[name])


@cache
def tangled_losses(dof):
    return losses_by_row(credit(TANGLED, dof), 60_000).sum(axis=1)


def check(result, exact, precision):
    for _, estimate, value, error in exact.pairs(result):
        assert_close(estimate, value, reference_error=error, precision=precision)


def test_the_references_agree():
    losses = losses_by_row(PLAIN_BOOKS["mixed, t"], 40_000).sum(axis=1)
    for x in (0.5, 4.5, 12.5):
        assert stats.binomtest(int((losses > x).sum()), len(losses), known("mixed, t").probability(x)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in PLAIN_BOOKS for method in ANY_BOOK] + [("fixed, t", "conditional")]
)
def test_each_method_finds_each_measure(name, method):
    result = run(
        PLAIN_BOOKS[name], samples={"crude": 1_000_000, "one stage": 60_000}.get(method, 20_000), **METHODS[method]
    )
    check(result, known(name), precision=0.1)


@pytest.mark.parametrize("name", [name for name in HARD_BOOKS if name not in SLOW_TO_SOLVE])
def test_auto_where_one_tilt_misleads(name):
    result = run(HARD_BOOKS[name], samples=3_000 if "small loans" in name else 12_000)
    check(result, known(name), precision=0.1)


def test_large_names_are_convolved_and_the_rest_twisted_where_their_own_noise_matters():
    hedged, independent = (
        run(HARD_BOOKS[name], samples=1_000).run.choice
        for name in ("small loans and large names that hedge them", "nearly independent loans and a large name")
    )
    assert "convolution" in hedged
    assert "twisted defaults" not in hedged
    assert "twisted defaults" in independent


def test_a_var_inside_the_low_lgds_of_one_large_name_settles_quickly():
    """Its PD is the level's tail, so the VaR turns on a thousandth of that probability."""
    rows = [loan(1, 60, 0.01, 0.5, lgd=beta(1.5, 2, 0.3, 0)), loan(1, 5, 0.05, 0.4, lgd=beta(1.5, 2, 0.3, 0))]
    result, exact = run(credit(rows, levels=[0.99])), Exact.of(credit(rows))
    assert codes(result) == []
    assert result.run.samples < 60_000
    check(result, exact, precision=0.003)


def test_a_var_on_the_edge_of_a_jump_ends_with_an_interval_across_it_and_a_note():
    """The level's tail is the chance that a large name defaults, and the others hardly ever default without one."""
    rows = [*(loan(1, 100 + k, 0.002, 0.7) for k in range(6)), *(loan(1, size, 1e-6, 0.7) for size in (1, 2, 4))]
    exact = Exact.of(credit(rows), step=0.05)
    level = 1 - exact.probability(7)
    result = run(credit(rows, levels=[level]))
    (risk,) = result.risk
    assert codes(result) == ["var_between_atoms"]
    assert risk.var.ci[0] <= 7 < 100 <= risk.var.ci[1]
    assert_close(risk.cvar, exact.cvar(level), reference_error=1e-4)
    assert result.run.samples < 500_000


@pytest.mark.parametrize("dof", [None, 4])
@pytest.mark.parametrize("method", ["auto", "crude", "two stages"])
def test_the_model_is_the_one_documented(dof, method):
    losses = tangled_losses(dof)
    result = run(
        credit(TANGLED, dof, thresholds=[1, 5, 11]), samples=100_000 if method == "crude" else 15_000, **METHODS[method]
    )
    for tail in result.tail:
        beyond = losses > tail.threshold
        assert_close(tail.probability, beyond.mean(), reference_error=stats.sem(beyond))
        assert_close(tail.conditional_excess, losses[beyond].mean(), reference_error=stats.sem(losses[beyond]))
    assert abs(result.expected_loss - losses.mean()) < 4.5 * stats.sem(losses)


@pytest.mark.parametrize("dof", [None, 5])
def test_the_expected_loss_counts_an_lgd_that_moves_with_default(dof):
    exact = known("mixed, t" if dof else "mixed")
    found = run(credit(MIXED, dof), method="crude", samples=1_000).expected_loss
    assert found == pytest.approx(exact.losses @ exact.mass, rel=1e-3)


@pytest.mark.parametrize(("loading", "correlation"), [(0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5)])
def test_positive_lgd_parameters_raise_the_lgd_of_those_that_default(loading, correlation):
    book = credit([loan(100, 1, 0.02, 0.4, lgd=beta(2, 2, loading, correlation))])
    independent = 100 * 0.02 * 0.5
    assert (run(book, method="crude", samples=1_000).expected_loss - independent) * (loading + correlation) > 0.03


def test_the_thesis_sign_gives_its_figure_and_the_downturn_sign_a_thousand_times_more():
    thesis, downturn = (run(random_lgd(sign), samples=8_000).tail[0].probability for sign in (-1, 1))
    assert_close(thesis, ROWS["4.1"].probability, reference_error=1e-9)
    assert 800 < downturn.value / thesis.value < 1100


@pytest.mark.parametrize("method", ["auto", "shift", "two stages"])
@pytest.mark.parametrize(("loading", "defaults"), [(0.1, 250), (0.0, 110)])
def test_tiny_probabilities_do_not_underflow(loading, defaults, method):
    z = np.arange(-30, 6, 0.01)
    chance = special.ndtr((special.ndtri(0.029) - loading * z) / np.sqrt(1 - loading**2))
    value = 0.01 * stats.norm.pdf(z) @ stats.binom.sf(defaults, 700, chance)
    found = run(credit([loan(700, 1, 0.029, loading)], thresholds=[defaults]), samples=5_000, **METHODS[method])
    assert 0 < value < 1e-37
    assert_close(found.tail[0].probability, value, reference_error=1e-6 * value, precision=0.2)


def test_a_probability_whose_error_would_underflow_gets_a_bound():
    result = run(credit([loan(700, 1, 0.029, 0)], thresholds=[300]), samples=2_000)
    assert result.tail[0].probability.value == 0 < stats.binom.sf(300, 700, 0.029) < result.tail[0].probability.ci[1]
    assert codes(result) == ["threshold_not_reached"]


def test_a_billion_alike_obligors_reach_vasiceks_limit():
    def loss(z):
        return 1e9 * special.ndtr((special.ndtri(0.01) + 0.4 * z) / np.sqrt(1 - 0.4**2))

    (risk,) = run(credit([loan(10**9, 1, 0.01, 0.4)], levels=[0.999])).risk
    z, weights = normal_rule(special.ndtri(0.999) + 5e-4, 9, 1e-3)
    assert_close(risk.var, loss(special.ndtri(0.999)))
    assert_close(risk.cvar, weights @ loss(z))


@pytest.mark.parametrize("name", ["3.1, N = 200, x = 0.3", "3.2, N = 500", "3.2, x = 0.6", "4.1"])
def test_auto_beats_the_best_published_error(name):
    row, result = ROWS[name], run(ROWS[name].request, samples=10_000)
    found = result.tail[0].probability
    assert_close(found, row.probability, reference_error=0.015 * row.probability)
    assert found.std_error / found.value * np.sqrt(result.run.samples) < row.error


def test_auto_finds_glasserman_and_lis_table_and_beats_each_row_in_one_run():
    result = run(glasserman_li.book(*glasserman_li.TABLE), samples=10_000)
    for tail, (probability, theirs) in zip(result.tail, glasserman_li.TABLE.values(), strict=True):
        assert abs(tail.probability.value - probability) < 0.05 * probability + 5e-5  # their own error and rounding
        assert tail.probability.variance_reduction > theirs


def test_each_stage_of_a_method_reduces_the_variance():
    book = alike(200, share=0.3)
    one, two, auto = (
        reduction(run(book, samples=20_000, **METHODS[method])) for method in ("one stage", "two stages", "auto")
    )
    assert 10 < one < two < auto


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_BOOKS)
def test_autos_intervals_cover(name):
    runs = [list(known(name).pairs(run(HARD_BOOKS[name], seed=seed, samples=20_000))) for seed in range(100)]
    for measure in zip(*runs, strict=True):
        _, _, value, error = measure[0]
        assert_covers([estimate for _, estimate, _, _ in measure], value, confidence=0.94, reference_error=error)
