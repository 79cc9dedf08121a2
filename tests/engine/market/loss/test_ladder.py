"""The ladder against full revaluation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.market.loss import build
from engine.market.loss.ladder import build_ladder
from tests.books import loss_of, market_request, option, paper_book, problem, run, stock
from tests.checks import assert_close, codes

TERMS = {
    "asset": st.sampled_from(["A0", "A1"]),
    "option": st.sampled_from(["call", "put"]),
    "quantity": st.integers(-50, 50).filter(bool),
    "strike": st.floats(70, 140),
    "expiry": st.sampled_from([0.0, 0.02, 0.04, 0.0401, 0.05, 0.5, 3.0]),
}
KINDS = st.one_of(
    st.just({"type": "european"}),
    st.just({"type": "digital", "cash": 20}),
    st.fixed_dictionaries(
        {
            "type": st.just("barrier"),
            "barrier": st.floats(80, 125),
            "barrier_type": st.sampled_from(["down_and_out", "down_and_in", "up_and_out", "up_and_in"]),
        }
    ),
)
POSITIONS = st.builds(dict.__or__, st.fixed_dictionaries(TERMS), KINDS)
MODELS = [{"type": "normal"}, {"type": "student_t", "dof": 3}, {"type": "student_t", "dof": 5, "shocks": "additive"}]


@given(st.lists(POSITIONS, min_size=1, max_size=12), st.sampled_from(MODELS), st.booleans())
@settings(derandomize=True, deadline=None, max_examples=70)
def test_it_follows_any_book_through_kinks_jumps_floors_and_caps(positions, model, in_steps):
    """Among many rows, which here hold nothing, the tables are copied onto steps."""
    request = market_request(lambda a: [stock(a, 0)], assets=32 if in_steps else 2, model=model)
    request["positions"] += positions
    posed = problem(request, relative_error=1e-3)
    z = np.random.default_rng(0).standard_t(2 if "dof" in model else 8, (4000, posed.distribution.axes))
    full, tabulated = (loss(posed.distribution.variates(z)) for loss in (posed.full, posed.ladder))
    allowed = 1e-4 * (np.abs(full) + np.ptp(full[np.abs(z).max(axis=1, initial=0) < 2.5])) + 10 * posed.tie
    assert (np.abs(tabulated - full) <= allowed).all()
    assert posed.support.low - allowed.max() <= full.min() <= full.max() <= posed.support.high + allowed.max()


@pytest.mark.parametrize("method", ["auto", "crude", "twist"])
def test_either_revaluation_works_with_any_method(method):
    book = paper_book("b5", levels=[0.99])
    ladder, full = (run(book, method=method, revaluation=way, samples=60_000) for way in ("ladder", "full"))
    assert (ladder.run.revaluation, full.run.revaluation, full.run.ladder_error) == ("ladder", "full", None)
    assert 0 < ladder.run.ladder_error < 1e-5 * ladder.risk[0].var.value
    assert_close(ladder.risk[0].cvar, full.risk[0].cvar.value, reference_error=full.risk[0].cvar.std_error)


def test_a_ladder_that_is_too_rough_gives_way_to_full_revaluation(monkeypatch):
    book = market_request(lambda a: [option(a, "call", -10, expiry=0.045)], assets=3, levels=[0.99])
    good = run(book, relative_error=1e-3).risk[0].var
    wrong = loss_of(book | {"positions": [p | {"strike": 101} for p in book["positions"]]})
    monkeypatch.setattr(build, "build_ladder", lambda _, *fit: build_ladder(wrong, *fit))
    result = run(book)
    assert (result.run.revaluation, codes(result)) == ("full", ["ladder_replaced"])
    assert_close(result.risk[0].var, good.value, reference_error=good.std_error)


def test_intervals_hold_the_ladders_error_where_sampling_leaves_none():
    """Far from their strikes the options are worthless, so the tail is the premium but for the ladder's ripples."""
    book = market_request(lambda a: [option(a, "call", 1, strike=112, expiry=0.05)], assets=2, levels=[0.99])
    result = run(book)
    for estimate in (result.risk[0].var, result.risk[0].cvar):
        assert estimate.ci[0] <= result.present_value <= estimate.ci[1]
