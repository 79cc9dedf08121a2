"""Books and budgets that the papers do not try."""

import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import engine
from benchmarks.desk import option_book
from engine.spec import InvalidRequest, parse_request
from engine.spec.methods import METHODS
from tests.books import market_request, option, paper_book, run, stock
from tests.checks import assert_close, codes
from tests.engine.market.methods.published.reference import paired, straddles

PUBLISHED = [method for method in METHODS if method.kind == "market" and method.name != "auto"]
ISS = {"method": "twist", "stratify": "approximation"}
SHIFT = {"method": "shift", "stratify": "direction", "allocation": "adaptive"}
RECIPES = [
    {"method": "crude"},
    ISS,
    {"method": "control_variate"},
    SHIFT,
    {"method": "variance_minimization", "approximation": "charm_speed", "stratify": "band"},
    {"method": "truncated", "approximation": "ladder"},
]
each_recipe = pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe["method"])


@pytest.mark.parametrize("recipe", RECIPES[:2], ids=["crude", "twist"])
@pytest.mark.parametrize("dof", [None, 5])
@pytest.mark.parametrize(("name", "calls", "puts"), [("a3", 10, 5), ("a5", -10, -11.733599)], ids=["long", "hedged"])
def test_long_and_hedged_books(name, calls, puts, dof, recipe):
    truth = straddles(calls, puts, dof=dof)
    request = paper_book(name, "student_t" if dof else "normal", thresholds=[truth.var(0.98)], levels=[0.95, 0.99])
    for estimate, value in paired(run(request, **recipe, samples=30_000), truth):
        assert_close(estimate, value)


@pytest.mark.parametrize("dof", [None, 8])
def test_a_linear_book_far_in_the_tail_to_a_precision(dof):
    model = {"type": "student_t", "dof": dof} if dof else {"type": "normal"}
    request = market_request(
        lambda a: [stock(a, -1)], assets=4, days=0.1, model=model | {"shocks": "additive"}, levels=[0.99, 0.9999]
    )
    law = stats.t(dof, scale=1.2 * math.sqrt(1 - 2 / dof)) if dof else stats.norm(scale=1.2)
    for risk in run(request, **ISS, allocation="adaptive", relative_error=0.02).risk:
        var = law.ppf(risk.level)
        assert_close(risk.var, var)
        assert_close(risk.cvar, law.expect(lb=var, epsabs=0) / (1 - risk.level))
        assert risk.cvar.ci[1] - risk.cvar.ci[0] <= 2 * 0.02 * risk.cvar.value


@each_recipe
def test_a_flat_book_loses_nothing(recipe):
    request = market_request(lambda a: [option(a, "call", 5), option(a, "call", -5)], thresholds=[0], levels=[0.99])
    result = run(request, **recipe)
    assert result.tail[0].probability.value == 0
    assert result.risk[0].cvar.value == pytest.approx(0, abs=1e-9)


@each_recipe
def test_thresholds_that_are_certain_or_out_of_reach(recipe):
    request = market_request(lambda a: [stock(a, 100)], days=250, thresholds=[-1e9, 10_001])
    for seed in range(3):
        certain, impossible = run(request, **recipe, samples=30_000, seed=seed).tail
        assert impossible.probability.ci == (0, 0)
        assert_close(certain.probability, 1)
        assert_close(certain.conditional_excess, 10_000 * (1 - math.exp(0.3**2 / 2)), precision=0.15)


@each_recipe
def test_a_digital_with_no_greeks_has_an_atom_for_a_tail(recipe):
    digital = {"type": "digital", "cash": 10, "strike": 88, "expiry": 0.001}
    result = run(
        market_request(lambda a: [option(a, "put", -1, **digital)], thresholds=[5], levels=[0.99]),
        **recipe,
        samples=30_000,
    )
    assert_close(result.tail[0].probability, stats.norm.cdf(math.log(0.88) / 0.06))
    assert result.risk[0].var.value == pytest.approx(10)
    assert ("approximation_replaced" in codes(result)) == (recipe["method"] not in ("crude", "truncated"))


def test_contributions_add_up_and_are_equal_for_alike_assets():
    result = run(paper_book("a1", levels=[0.99], contributions=True), **ISS, samples=20_000)
    risk = result.risk[0]
    assert sum(part.cvar.value for part in risk.contributions) == pytest.approx(risk.cvar.value)
    for part in risk.contributions:
        assert_close(part.cvar, straddles().cvar(0.99) / 10, precision=0.1)
    assert result.run.samples == pytest.approx(20_000, rel=0.05)


def test_an_allocation_with_no_room_for_a_pilot_says_so():
    settings = {"method": "twist", "stratify": "approximation", "allocation": "optimal", "samples": 1_200}
    request = paper_book("a1", levels=[0.9], contributions=True)
    assert "allocation_skipped" in codes(run(request, **settings))
    assert "allocation_skipped" not in codes(run(request, **settings, strata=10))


@each_recipe
def test_a_deadline_that_passes_during_tuning_still_gives_a_result(recipe):
    result = run(paper_book("a1", levels=[0.9]), **recipe, samples=10**9, max_seconds=1e-6)
    assert "precision_not_reached" in codes(result)
    assert_close(result.risk[0].var, straddles().var(0.9))


@st.composite
def combinations(draw):
    method = draw(st.sampled_from(PUBLISHED))
    chosen = {name: draw(st.sampled_from(own.values)) for name, own in method.settings.items() if own.values}
    if chosen.get("allocation") == "proportional":
        del chosen["objective"]
    if draw(st.booleans()):
        del chosen["strata_probabilities"]
    budget = draw(st.sampled_from([{"samples": 1_000}, {"samples": 3_000}, {"relative_error": 0.3}]))
    return {"method": method.name, **chosen, **budget, "seed": 1}


@settings(max_examples=30, derandomize=True, deadline=None)
@given(combinations(), st.sampled_from([("normal", None), ("student_t", 5), ("copula", None)]))
def test_any_accepted_combination_finds_the_value_within_its_budget(simulation, model):
    """The copula is Gaussian with normal marginals, which is the normal model."""
    kind, dof = model
    try:
        request = parse_request(paper_book("a2", kind, levels=[0.95]) | {"simulation": simulation})
    except InvalidRequest:
        assume(False)
    result = engine.run(request)
    budget = simulation.get("samples", result.run.samples)
    assert 0.95 * budget <= result.run.samples <= max(1.05 * budget, 2_000)  # tuning can take most of the least budget
    for estimate, value in paired(result, straddles(expiry=0.5, dof=dof)):
        assert_close(estimate, value, precision=0.5 if budget == 1_000 else 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("style", "model", "recipe"),
    [("directional", "normal", each) for each in RECIPES]
    + [("hedged", "student_t", each) for each in RECIPES if each is not SHIFT],
    ids=lambda value: value["method"] if isinstance(value, dict) else value,
)
def test_a_desk_book_agrees_with_auto(style, model, recipe):
    request = option_book(style, model)
    result = run(request, **recipe, revaluation="ladder", samples=40_000)
    expected, found = run(request, relative_error=0.005).risk[0], result.risk[0]
    for ours, theirs in ((found.var, expected.var), (found.cvar, expected.cvar)):
        assert_close(ours, theirs.value, reference_error=theirs.std_error)


@pytest.mark.slow
def test_one_shift_cannot_cover_a_hedged_book_that_loses_on_both_sides_and_says_so():
    result = run(option_book("hedged", "student_t"), **SHIFT, revaluation="ladder", samples=40_000)
    assert "skewed_weights" in codes(result)
