"""Proposals, twists, lines and LGD tables, each on its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from engine.credit.book import lattice_step, read_book
from engine.credit.convolution import Convolution
from engine.credit.defaults import draw_defaults
from engine.credit.lgd import TABLE_NODES, beta_tables, cells, logit_at
from engine.credit.lines import LineSampler
from engine.credit.own_noise import OwnNoise, independent
from engine.credit.proposal import FactorMixture
from engine.credit.scenarios import ScenarioSampler
from engine.credit.sequential_tilts import SequentialTilts
from engine.credit.twisting import conditional
from engine.importance.mixture import NormalMixture
from engine.importance.targets import Target
from engine.spec import parse_request
from tests.engine.credit.exact import Exact, beta, credit, loan

CENTRES, MASS, TARGETS = np.array([[2.0, 0.5, -1.0], [-1.0, 0.0, 0.0]]), np.array([0.7, 0.3]), np.array([0, 1])


def book_of(rows, dof=None):
    return read_book(parse_request(credit(rows, dof))).book


def assert_mean(terms, value):
    assert (np.abs(terms.mean(axis=0) - value) < 4.5 * stats.sem(terms)).all()


@pytest.mark.parametrize(
    "proposal",
    [
        FactorMixture.shifts(CENTRES, MASS, TARGETS).defended(0.15, 0.1),
        SequentialTilts(8.0, NormalMixture.shifts(MASS, CENTRES * [0, 1, 1]), np.array([2.0, 8.0]), TARGETS),
    ],
)
def test_weighted_draws_are_standard_normal(proposal):
    draws = proposal.draw(np.random.default_rng(1).random((40_000, 3)))
    weights = np.exp(draws.log_weights)[:, None]
    for power, moment in enumerate([1, 0, 1]):
        assert_mean(weights * draws.points**power, moment)


def test_a_twist_moves_the_mean_loss_up_to_its_target_and_never_down():
    book = book_of([loan(100, 1, 0.01, 0.3), loan(10, 4, 0.001, 0.5)])
    law = conditional(book, book.drivers(np.array([[0.0], [2.0], [-2.0]])) @ book.probits, None, cells(1))
    targets = np.array([30.0, 60.0, 1e-3])
    theta = law.twist(targets, tolerance=1e-6)
    cumulants, p = law.twisted(theta, targets)
    assert (p @ (book.count * book.size))[:2] == pytest.approx(targets[:2])
    assert cumulants == pytest.approx(np.log1p(law.p * np.expm1(np.outer(theta, book.size))), abs=1e-12)
    assert theta[2] == 0


@pytest.mark.parametrize("mixing", [False, True])
def test_lines_are_unbiased_however_few_their_nodes(mixing):
    rows = [loan(20, 1, 0.05, 0.5), loan(10, 2, 0.7, -0.4)]
    book, rng = book_of(rows, 6), np.random.default_rng(1)
    lines = (
        LineSampler.along_mixing(book, 1e-9)
        if mixing
        else LineSampler.through_factors(book, np.array([0.0, 1.0]), 2, 1e-9)
    )
    coarse = lines.coarsened().coarsened().coarsened()
    losses, weights = coarse.sample(FactorMixture.standard(1).draw(rng.random((20_000, 1))), rng)
    exact = Exact.of(credit(rows, 6))
    for x in (8, 16, 22):
        assert_mean((weights * (losses > x)).sum(axis=1), exact.probability(x))


@pytest.mark.parametrize("target", [10.0, 40.0])
@pytest.mark.parametrize("mixing", [False, True])
def test_lines_with_random_lgds_are_unbiased_wherever_they_are_aimed(mixing, target):
    rows = [
        loan(20, 2, 0.05, 0.5, lgd=beta(2, 3, 0.5, 0.4)),
        loan(5, 1, 0.3, -0.4),
        loan(4, 3, 0.1, 0.2, lgd=beta(1, 1, -0.6, 0)),
    ]
    book, rng = book_of(rows, 6), np.random.default_rng(1)
    lines = (
        LineSampler.along_mixing(book, 1e-9)
        if mixing
        else LineSampler.through_factors(book, np.array([0.0, 1.0]), 2, 1e-9)
    )
    aimed = replace(lines, nodes=40).aimed_at([Target(target, 0.01)])
    losses, weights = aimed.sample(FactorMixture.standard(1).draw(rng.random((20_000, 1))), rng, independent(rng))
    exact = Exact.of(credit(rows, 6), 0.2)
    for x in (7.5, 12.5, 20.5):
        assert_mean((weights * (losses > x)).sum(axis=1), exact.probability(x))


def test_stratified_noise_does_not_depend_on_where_a_batch_starts():
    def words(first, each):
        found = OwnNoise(lambda *key: np.random.default_rng(key), first, each).words(np.arange(2 * each), 5)
        return (found.keys[found.owners] ^ found.codes[:, None]).reshape(2, each, 5)

    np.testing.assert_array_equal(words(10, 30), words(0, 48)[:, 10:40])
    sixteenths = np.sort(words(0, 48).astype(np.uint32).reshape(6, 16, 5) >> 28, axis=1)
    assert (sixteenths == np.arange(16)[:, None]).all()


def convolved(rows, names, draws, targets):
    book, rng = book_of(rows, 6), np.random.default_rng(1)
    convolution = Convolution.of(book, np.flatnonzero(book.count <= names), np.array(targets))
    sampler = ScenarioSampler(book, np.zeros(0), convolution=convolution)
    return sampler.sample(FactorMixture.standard(2).draw(rng.random((draws, 2))), rng)


@pytest.mark.parametrize("lgd", [1, beta(2, 3, 0.6, 0.4)])
@pytest.mark.parametrize("targets", [[12.0, 35.0], [2000.0]])
def test_convolution_is_unbiased_however_coarse_its_buckets(lgd, targets):
    rows = [loan(33, 1, 0.05, 0.5), loan(2, 9, 0.01, 0.6, lgd=lgd), loan(1, 12, 0.6, -0.4), loan(1, 7, 0.001, 0.3)]
    (losses, weights), exact = convolved(rows, 2, 20_000, targets), Exact.of(credit(rows, 6), step=0.3)
    assert weights.sum(axis=1) == pytest.approx(1, abs=0.2)
    for x in (12.5, 22.5, 35.5):
        assert_mean((weights * (losses > x)).sum(axis=1), exact.probability(x))


def test_a_small_book_is_summed_exactly_given_the_factors():
    losses, weights = convolved([loan(1, 2**k, 0.1 + k / 100, 0.3) for k in range(5)], 1, 10, [25.0])
    assert [row[mass > 0].tolist() for row, mass in zip(losses, weights, strict=True)] == [list(range(32))] * 10
    assert weights.sum(axis=1) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("twisted", [False, True])
def test_defaults_come_at_their_chances_even_between_the_steps_of_a_byte(twisted):
    chances = np.tile([0.0, 3e-4, 1 / 256, 0.0059, 0.5, 0.999, 1.0], (200_000, 1))
    book = book_of([loan(1, size, 0.1, 0.3) for size in range(1, 8)])
    drawn = draw_defaults(
        np.random.default_rng(1), book, book.count, special.ndtri(chances), chances if twisted else None
    )
    for count, chance in zip(np.bincount(drawn.rows, minlength=7), chances[0], strict=True):
        assert stats.binomtest(int(count), len(chances), chance).pvalue > 1e-4


@pytest.mark.parametrize(("a", "b"), [(0.63, 0.975), (0.1, 0.1), (2, 50), (1e4, 1e4), (30, 0.2)])
def test_the_lgd_table_is_the_beta_quantile(a, b):
    tables, w = beta_tables(np.array([a], float), np.array([b], float)), TABLE_NODES[48:144] + 0.06
    found = special.expit([logit_at(tables, 0, each) for each in w])
    assert found == pytest.approx(stats.beta.isf(special.ndtr(w), a, b), abs=1e-4)


@pytest.mark.parametrize(("exposures", "step"), [((6, 15), 3), ((0.25, 0.1), 0.05), ((1, np.pi), 0)])
def test_the_lattice_is_the_greatest_common_decimal(exposures, step):
    assert lattice_step(book_of([loan(2, size, 0.1, 0.3) for size in exposures]), 0.0) == step


def test_factors_that_no_obligor_tells_apart_cost_no_dimension():
    rows = [loan(1, 1, 0.1, 0) | {"loadings": [a, 0, 2 * a]} for a in (0.1, 0.3)]
    assert book_of(rows).dimensions == 1


def test_the_lgd_table_bridges_the_quantiles_that_scipy_fails_on():
    """With b = 1 the quantile is u^(1/a)."""
    table = beta_tables(np.array([0.08]), np.array([1 + 1e-9]))[0, :, 0]
    logs = special.log_ndtr(-TABLE_NODES) / 0.08
    np.testing.assert_allclose(table, logs - np.log(-np.expm1(logs)), rtol=1e-6)
