"""Exact answers, refusals, budgets and seeds."""

import json
import math

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import engine
from engine.spec import InvalidRequest, parse_request
from tests.engine.path.cases import HARD, METHODS, THESIS, cir, codes, estimates, gbm, ou, request, run

BREAKS_FELLER = cir(0.04, 1, 0.04, 0.6)


def assert_exactly(estimate, value):
    assert estimate.value == pytest.approx(value, rel=1e-12)
    assert (estimate.std_error, estimate.ci) == (0, (estimate.value, estimate.value))


def free_moments(process):
    """The mean and mean square after one year."""
    start, vol = process["start"], process["vol"]
    if process["type"] == "gbm":
        return start * math.exp(process["drift"]), start**2 * math.exp(2 * process["drift"] + vol**2)
    rate, level = process["reversion"], process["mean"]
    kept = math.exp(-rate)
    mean = level + (start - level) * kept
    if process["type"] == "ou":
        return mean, mean**2 + vol**2 * (1 - kept**2) / (2 * rate)
    return mean, mean**2 + vol**2 / rate * (start * kept * (1 - kept) + level * (1 - kept) ** 2 / 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("process", "event"),
    [
        (cir(), {"max_above": 0.06}),
        (cir(), {"max_above": -1, "min_below": 0.07}),
        (BREAKS_FELLER, {"min_below": 0.05}),
        (ou(), {"min_below": 0.06}),
        (gbm(), {"max_above": 0}),
        (gbm(vol=0), {"max_above": 105}),
        (gbm(vol=1e-8), {"max_above": 105}),
        (cir(start=0.1, vol=0), {"max_above": 0.1, "min_below": 0.09}),
        (cir(start=0.1, vol=1e-9), {"min_below": 0.09}),
        (ou(vol=1e-9), {"min_below": 0.03}),
    ],
)
def test_a_certain_event_is_exact(process, event, method):
    result = run(process, event, **METHODS[method])
    for estimate, value in zip(estimates(result), (1, *free_moments(process)), strict=True):
        assert_exactly(estimate, value)
    assert (result.run.samples, result.warnings) == (0, [])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("process", "event"),
    [
        (gbm(), {"min_below": 0}),
        (gbm(), {"max_above": 101, "min_below": -5}),
        (cir(), {"min_below": 0}),
        (cir(0.04, 0.5, 0.04, 0.2), {"min_below": 0}),  # on the Feller boundary
        (BREAKS_FELLER, {"min_below": -0.01}),
        (gbm(vol=0), {"max_above": 106}),
        (ou(vol=0), {"max_above": 0.07, "min_below": 0.05}),
        (ou(0.06, 100, 0.03, 0), {"min_below": 0.03}),  # the mean is only approached
        (cir(reversion=0, vol=0), {"min_below": 0.059}),
    ],
)
def test_an_impossible_event_is_exact(process, event, method):
    result = run(process, event, **METHODS[method])
    assert_exactly(result.event.probability, 0)
    assert estimates(result)[1:] == (None, None)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("process", "event"),
    [
        (gbm(), {"max_above": 1e15}),
        (gbm(), {"min_below": 0.1}),
        (gbm(vol=1e-8), {"max_above": 106}),
        (cir(), {"max_above": 25}),
        (cir(vol=0.01), {"min_below": 1e-12}),
        (ou(), {"max_above": 15, "min_below": -15}),
    ],
)
def test_a_probability_that_underflows_gets_a_bound(process, event):
    result = run(process, event)
    assert (result.event.probability.value, result.event.probability.ci) == (0, (0, 1e-120))
    assert codes(result) == ["event_not_reached"]


def test_a_level_already_passed_leaves_the_other():
    assert run(ou(), {"max_above": 0, "min_below": -2}).event == run(ou(), {"min_below": -2}).event


@pytest.mark.parametrize(
    ("body", "pointer", "words"),
    [
        (request(cir(), {}), "/event", "max_above"),
        (request(BREAKS_FELLER, {"max_above": 1}, method="crude"), "/simulation/method", "Feller"),
        (request(BREAKS_FELLER, {"max_above": 1}, method="cross_entropy"), "/simulation/method", "Feller"),
        (request(BREAKS_FELLER, {"min_below": 0}), "/event/min_below", "Feller"),
        (request(cir(reversion=0), {"max_above": 0.2}), "/process/vol", "Feller"),
        (request(cir(), {"min_below": 1e-20}), "/event/min_below", "at least"),
        (request(cir(vol=1e-7), {"max_above": 0.06000001}), "/process/vol", "ou process"),
        (request(gbm(vol=20), {"min_below": 50}), "/process/vol", "percentage"),
        (request(gbm(vol=1e-13), {"min_below": 50}), "/process/vol", "at least"),
        (request(gbm(vol=1e-5), {"max_above": 105.127}), "/process/vol", "standard deviations"),
        (request(gbm(drift=10), {"min_below": 50}, 100), "/process/drift", "overflow"),
        (request(ou(reversion=1000), {"max_above": 0.1}, 5), "/process/reversion", "2000"),
    ],
)
def test_refusals_name_the_field_and_the_cause(body, pointer, words):
    with pytest.raises(InvalidRequest) as refusal:
        parse_request(body)
    (fault,) = refusal.value.faults
    assert fault.pointer == pointer
    assert words in fault.detail


@pytest.mark.parametrize("level", [50, 200])
def test_a_vol_that_may_be_a_percentage_warns(level):
    assert codes(run(gbm(vol=5), {"min_below": level})) == ["high_volatility"]


@pytest.mark.parametrize("method", METHODS)
def test_the_numbers_depend_on_the_seed_alone(method):
    body = request(*THESIS["ou, max 1 and min -1"], samples=30_000, **METHODS[method])
    one, three = (engine.run(parse_request(body), threads=threads) for threads in (1, 3))
    assert one.event == three.event
    assert one.run.samples == 30_000
    assert one.event != run(*THESIS["ou, max 1 and min -1"], samples=30_000, seed=2, **METHODS[method]).event


@pytest.mark.parametrize("method", ["auto", "crude"])
def test_the_deadline_ends_a_run(method):
    result = run(*HARD["ou, reversion 10"], samples=10**10, max_seconds=0.05, method=method)
    assert "precision_not_reached" in codes(result)
    assert 0 < result.run.samples < 10**7


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def cases(draw):
    start, vol, years = draw(magnitudes(-8, 8)), draw(magnitudes(-4, 0.5)), draw(magnitudes(-6, 1))
    reversion, mean = draw(st.just(0) | magnitudes(-3, 1)), start * draw(magnitudes(-2, 2))
    process = draw(
        st.sampled_from(
            [
                cir(start, reversion, mean, vol * math.sqrt(start)),
                ou(start, reversion, mean, vol * start),
                gbm(start, draw(st.floats(-1, 1)), vol),
            ]
        )
    )
    sides = draw(st.sampled_from([{"max_above": 1}, {"min_below": -1}, {"max_above": 1, "min_below": -1}]))
    deviation = vol * math.sqrt(years)
    event = {name: start * math.exp(side * deviation * draw(magnitudes(-6, 1))) for name, side in sides.items()}
    return process, event, years


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(cases(), st.sampled_from(list(METHODS.values())))
def test_an_accepted_request_gets_a_probability(case, method):
    try:
        result = run(*case, samples=1_000, **method)
    except InvalidRequest:
        reject()
    json.dumps(result.model_dump(), allow_nan=False)
    found = result.event.probability
    assert 0 <= found.ci[0] <= found.value <= found.ci[1] <= 1
