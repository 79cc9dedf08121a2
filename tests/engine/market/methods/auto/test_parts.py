"""The parts of `auto`, each on a loss whose tail is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from engine.importance.mixture import NormalMixture
from engine.market.methods.auto.calibration import QuadratureCalibration
from engine.market.methods.auto.cross_entropy import TailMixture, fit_tail
from engine.market.methods.auto.line_integrals import line_integrals
from engine.market.methods.auto.line_training import train
from engine.market.methods.auto.parallel_lines import Parallel
from engine.market.methods.auto.principal_axes import fit_twist
from engine.market.methods.auto.quadrature import sparse_rules
from engine.market.methods.auto.rays import Rays
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.measures.grid import LossGrid, Support
from tests.books import market_request, option, problem, stock
from tests.engine.market.hard_books import HARD_BOOKS

ASSETS, RHO = 6, 0.4
DEVIATION = 6 * np.sqrt(ASSETS + ASSETS * (ASSETS - 1) * RHO)  # of one share in each, at 6 a standard deviation
FAMILIES = {
    "parallel": Parallel,
    "parallel, with far moves": lambda p: Parallel(p, p.far_moves),
    "rays": lambda p: Rays(p, 0.0),
    "rays from a centre": lambda p: Rays(p, 0.8),
}


def linear(dof):
    """Short, so that no price floor bends the loss."""
    model = {"shocks": "additive"} | ({"type": "student_t", "dof": dof} if dof else {"type": "normal"})
    book = market_request(lambda a: [stock(a, -1)], assets=ASSETS, correlation=RHO, model=model, levels=[0.99])
    law = stats.t(dof, scale=DEVIATION * np.sqrt(1 - 2 / dof)) if dof else stats.norm(scale=DEVIATION)
    return TunedProposal(problem(book)), law


def assert_mean(terms, value, slack=0.0):
    assert abs(terms.mean() - value) < 4.5 * stats.sem(terms) + slack * value < 0.2 * value


def test_the_first_axis_of_a_linear_loss_is_its_gradient():
    distribution = linear(None)[0].distribution
    assert np.abs(distribution.variates(np.eye(ASSETS)).sum(axis=0)) * 6 == pytest.approx(
        DEVIATION * np.eye(ASSETS)[0], abs=1e-3
    )
    assert distribution.root @ distribution.root.T == pytest.approx(RHO + (1 - RHO) * np.eye(ASSETS))


def test_a_twist_is_recovered_from_its_own_moments():
    gradient, curvature = np.array([1.0, -0.5, 0.2]), np.array([2.0, 0.5, -1.0])
    variances = 1 / (1 - 0.3 * curvature)
    means = 0.7 * gradient * variances
    assert np.array(fit_twist(gradient, curvature, means, variances + means**2)) == pytest.approx(
        np.array([means, variances]), rel=0.05
    )


def test_a_tail_on_both_sides_gets_a_component_on_each():
    book = market_request(
        lambda a: [option(a, "call", -1), option(a, "put", -1)], assets=3, correlation=0.9, levels=[0.99]
    )
    proposal = TunedProposal(problem(book))
    fitted = fit_tail(proposal.axes, proposal.pilot.points, proposal.tail_shares(proposal.pilot), by_side=True)
    assert np.sort(fitted.means[:, 0]) == pytest.approx([-3, 3], abs=0.5)


def test_cross_entropy_moves_to_the_tail_and_ignores_dimensions_that_do_not_matter():
    start, rng = NormalMixture.shifts(np.ones(1), 1.5 * np.eye(1, 50)), np.random.default_rng(1)
    mixture = TailMixture(start, NormalMixture.standard(50), np.zeros((3, 50)), np.full(50, 0.65))
    for _ in range(4):
        points = mixture.whole().draw(rng.random((4000, 50)))
        values = np.exp(mixture.whole().log_weights(points)[0]) * (points[:, 0] > 2.5)
        mixture = mixture.improved(points, values / values.mean())
    assert mixture.fitted.means[0, 0] == pytest.approx(stats.truncnorm(2.5, np.inf).mean(), abs=0.15)
    assert np.abs(mixture.fitted.means[0, 1:]).max() < 0.1


@pytest.mark.parametrize("dof", [None, 4])
def test_the_tuned_proposal_is_unbiased_and_far_better_than_crude(dof):
    proposal, law = linear(dof)
    draws = proposal.draw(np.random.default_rng(1).random((40_000, proposal.distribution.dimensions)))
    terms = draws.weights * (proposal.problem.loss(draws.variates) > law.isf(0.01))
    assert_mean(terms, 0.01)
    assert terms.var() < 0.01 / 20


@pytest.mark.parametrize("dof", [None, 4])
def test_far_moves_are_drawn_with_the_density_that_they_claim(dof):
    """Under the model each cell of a variate has a known chance, which the weighted far moves must give back."""
    proposal, _ = linear(dof)
    far = replace(proposal.far_moves, share=1 - 1e-12)
    uniforms, distribution = np.random.default_rng(1).random((100_000, ASSETS + bool(dof))), proposal.distribution
    variates = distribution.variates_at(far.mixed_with(proposal.mixture, uniforms, dof, distribution.directions))
    edge = 4.0 if dof is None else 16.0
    assert_mean((variates[0] > edge) / far.density_ratio(variates), stats.t.sf(edge, dof or np.inf))


@pytest.mark.filterwarnings("error")
def test_a_trial_that_finds_no_tail_has_an_infinite_variance():
    terms = np.random.default_rng(1).normal(-1, 1, (64, 1, 2))
    assert linear(None)[0].relative_variance(terms) == np.inf


def test_line_integrals_match_the_normal_closed_form_across_several_crossings():
    places, levels = np.linspace(-8, 8, 513), np.array([1.0, 6.0])
    grid = LossGrid(levels, 0.0, 0.0, Support(1.0), np.arange(2), np.arange(2))
    (found,) = line_integrals(places, places[None] ** 2, stats.norm.pdf(places)[None], grid, np.zeros(1, np.int64), 1)
    assert found[:, 0] == pytest.approx(stats.chi2.sf(levels, 1), rel=1e-5)
    assert found[:, 1] == pytest.approx(stats.chi2.sf(levels, 3), rel=1e-5)


@pytest.mark.parametrize("dof", [None, 4])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_of_lines_fills_the_space(name, dof):
    proposal, law = linear(dof)
    family, grid = FAMILIES[name](proposal), proposal.problem.grid(proposal.pilot, proposal.deviation, smooth=True)
    dense = QuadratureCalibration(family, grid, 1e-6, 65, 64).rules.dense
    lines = family.lines(family.draw(np.random.default_rng(1).random((4000, family.mixture.dimensions))))
    losses = dense.interpolated(family.losses(proposal.problem.loss, lines, dense.nodes))
    node = len(grid.nodes) // 2
    terms = line_integrals(dense.places, losses, family.densities(lines, dense.places), grid, np.arange(4000), 4000)
    assert_mean(terms[:, node, 0], law.sf(grid.nodes[node]), slack=1e-4)


@pytest.mark.parametrize(("name", "kept"), [("any asset may crash", True), ("mixed legs", False)])
def test_lines_keep_far_moves_only_where_they_lower_the_variance(name, kept):
    proposal = TunedProposal(problem(HARD_BOOKS[name][0]))
    family = Parallel(proposal, proposal.far_moves)
    assert family.far_moves
    grid = proposal.problem.grid(proposal.pilot, proposal.deviation, smooth=True)
    train(QuadratureCalibration(family, grid, 1e-6, 65, 64), 1024)
    assert bool(family.far_moves) == kept


def test_three_nodes_forecast_any_parabola_and_a_line_unlike_the_probes_is_novel():
    rng, places = np.random.default_rng(1), np.linspace(-2, 2, 33)
    powers = places ** np.arange(3)[:, None]
    rules = list(sparse_rules(places, rng.standard_normal((60, 3)) @ powers, np.ones(33)))
    rule, unseen = rules[-1][0], np.array([[0.3, -1, 0.5], [0.3, -1, 40]]) @ powers
    at_nodes = unseen[:, places.searchsorted(rule.nodes)]
    assert len(rules) == 3
    assert rule.interpolated(at_nodes) == pytest.approx(unseen)
    assert rule.novelty(at_nodes)[0] == 1 and rule.novelty(at_nodes)[1] > 100
