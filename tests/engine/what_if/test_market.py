"""Trades on market books, against closed forms and against runs of the book with the trade."""

import math

import numpy as np
import pytest
from scipy import stats

import engine
from engine.spec import InvalidRequest, parse_request
from tests.books import market_request, option, run, stock
from tests.checks import assert_close, assert_covers, codes
from tests.engine.what_if.asking import ask, base_of, own_runs
from tests.random_books import factor_book, market_book

ASSETS, RHO, LEVEL = 8, 0.3, 0.99
HELD = np.array([100, 80, 60, 40, 20, -30, 50, 0.0])  # the last asset is in the market alone
MODELS = {
    "normal": ({"type": "normal"}, stats.norm()),
    "t": ({"type": "student_t", "dof": 5}, stats.t(5, scale=0.6**0.5)),
}


def linear_book(name):
    """Under additive shocks, with a volatility too low for a price to reach its floor."""
    model = MODELS[name][0] | {"shocks": "additive"}
    book = market_request(lambda _: [], assets=ASSETS, correlation=RHO, vol=0.05, model=model, levels=[LEVEL])
    return book | {"positions": shares(HELD)}


def shares(quantities):
    return [stock(f"A{i}", float(quantity)) for i, quantity in enumerate(quantities) if quantity]


def closed_form(name, quantities):
    """VaR and CVaR."""
    deviation = math.sqrt((1 - RHO) * quantities @ quantities + RHO * quantities.sum() ** 2) * 100 * 0.05 * 0.2
    shock = MODELS[name][1]
    return deviation * np.array([var := shock.ppf(LEVEL), shock.expect(lb=var, conditional=True)])


@pytest.fixture(scope="module", params=MODELS)
def linear(request):
    return request.param, base_of(linear_book(request.param))


@pytest.mark.parametrize(
    ("trade", "is_large"),
    [
        (np.eye(ASSETS)[2] * 1e-3, False),
        (np.eye(ASSETS)[7] * -5, False),
        (HELD * 0.02, False),
        (np.eye(ASSETS)[7] * -3_000, True),
        (HELD * -0.97, True),
        (HELD * -3, True),
    ],
    ids=["tiny", "not held", "more of all", "a new tail", "nearly flat", "the other way"],
)
def test_a_trade_changes_a_linear_book_as_the_closed_form_says(linear, trade, is_large):
    name, base = linear
    result, before, after = ask(base, shares(trade)), closed_form(name, HELD), closed_form(name, HELD + trade)
    risk = result.trades[0].risk[0]
    assert own_runs(result) == is_large
    for estimate, value in zip((risk.var, risk.cvar), after, strict=True):
        assert_close(estimate, value, precision=0.004)
    for estimate, value in zip((risk.var_change, risk.cvar_change), after - before, strict=True):
        assert_close(estimate, value, precision=0.04)
    assert risk.cvar.value - risk.cvar_change.value == pytest.approx(base.risks[0].cvar.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_intervals_of_changes_cover(name):
    trades = [np.eye(ASSETS)[5] * 0.1, np.eye(ASSETS)[0] * -20]
    results = [ask(base_of(linear_book(name), seed), *map(shares, trades)) for seed in range(150)]
    for k, trade in enumerate(trades):
        for measure, value in zip(
            ("var_change", "cvar_change"), closed_form(name, HELD + trade) - closed_form(name, HELD), strict=True
        ):
            assert_covers([getattr(result.trades[k].risk[0], measure) for result in results], value)


def test_unwinding_the_book_leaves_nothing_and_no_trade_changes_nothing():
    book = market_book(3)
    flat, nothing = ask(
        base := base_of(book), [p | {"quantity": -p["quantity"]} for p in book["positions"]], [stock("A0", 0)]
    ).trades
    for before, none, same in zip(base.risks, flat.risk, nothing.risk, strict=True):
        assert none.cvar.ci == pytest.approx((0, 0), abs=1e-6 * before.cvar.value)
        assert (same.var_change.ci, same.cvar_change.ci, same.cvar.value) == ((0, 0), (0, 0), before.cvar.value)


def test_a_rare_loss_on_the_books_good_side_is_not_missed():
    """No kept scenario reaches the strike, 4.6 deviations up, yet the digital adds a fifth to the CVaR."""
    book, strike = market_request(lambda a: [stock(a, 100)], levels=[LEVEL]), 100 * math.exp(0.06 * 4.6)
    trade = [option("A0", "call", -1, strike=strike, expiry=0.04, type="digital", cash=1.5e6)]
    risk, after = (
        ask(base_of(book), trade).trades[0].risk[0],
        run(book | {"positions": book["positions"] + trade}, seed=2),
    )
    assert risk.cvar_change.value > 0.1 * risk.cvar.value
    assert_close(risk.cvar, after.risk[0].cvar.value, reference_error=after.risk[0].cvar.std_error)


def test_a_change_that_nearly_cancels_over_a_two_sided_tail_is_still_precise():
    """The straddles' loss is even in the moves, so to first order a share adds nothing to the CVaR."""
    model = {"type": "normal", "shocks": "additive"}
    straddle = lambda a: [option(a, side, -10, expiry=0.04) for side in ("call", "put")]  # noqa: E731
    book = market_request(straddle, assets=30, correlation=0.5, rate=0, model=model, levels=[LEVEL])
    change = ask(base_of(book), [stock("A3", 0.01)]).trades[0].risk[0].cvar_change
    assert abs(change.value) < 4.5 * change.std_error
    assert change.std_error < 0.01 * 12 / 400  # the share moves by ±12 there; the scenarios alone reach a 150th of it


def test_a_var_on_an_atom_moves_by_the_trade_there():
    """Long calls that expire at the horizon lose their premium half of the time, and more of them lose theirs."""
    book = market_request(lambda a: [option(a, "call", 10, expiry=0.04)], levels=[LEVEL])
    base = base_of(book)
    risk = ask(base, [option("A0", "call", 1, expiry=0.04)]).trades[0].risk[0]
    for change in (risk.var_change, risk.cvar_change):
        assert change.ci == pytest.approx([base.risks[0].var.value / 10] * 2, rel=1e-4)


def test_a_jump_beside_the_var_is_not_averaged_into_it():
    """The digital pays only in the worst 0.9% of the outcomes, so it leaves the 99% VaR alone."""
    book, strike = (
        market_request(lambda a: [stock(a, 100)], levels=[LEVEL]),
        100 * math.exp(0.06 * stats.norm.ppf(0.009)),
    )
    digital = option("A0", "put", -1, strike=strike, expiry=0.04, type="digital", cash=5)
    premium = -run(book | {"positions": [digital]}).present_value
    risk = ask(base_of(book), [digital]).trades[0].risk[0]
    assert abs(risk.var_change.value + premium) < 4.5 * risk.var_change.std_error < 0.2  # an average would add 1.5
    assert_close(risk.cvar_change, 0.9 * 5 - premium)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 40))])
def test_more_of_a_whole_book_of_every_instrument_scales_its_risk(seed):
    book = factor_book(seed)
    found = ask(base_of(book), [p | {"quantity": p["quantity"] / 100} for p in book["positions"]]).trades[0].risk
    for risk, exact in zip(found, run(book, seed=2, relative_error=0.002).risk, strict=True):
        for change, whole in ((risk.var_change, exact.var), (risk.cvar_change, exact.cvar)):
            assert_close(change, whole.value / 100, reference_error=whole.std_error / 100, precision=0.5)


def test_a_history_gives_exactly_what_the_book_with_the_trade_would():
    moves = np.random.default_rng(0).standard_t(4, (2_000, 2)) * 0.01
    model = {
        "type": "historical",
        "ids": ["A1", "A0"],
        "moves": moves.tolist(),
        "weights": (0.999 ** np.arange(2_000)).tolist(),
    }
    book = market_request(lambda a: [stock(a, 100)] * (a != "A2"), assets=3, model=model, levels=[0.9, LEVEL])
    trades = [option("A1", "put", 30)], [p | {"quantity": 1} for p in book["positions"]], [stock("A2", 5)]
    result = ask(base := base_of(book), *trades)
    assert codes(result) == ["not_in_history"]
    for trade, found in zip(trades, result.trades, strict=True):
        after = run(book | {"positions": book["positions"] + trade}).risk
        for risk, old, new in zip(found.risk, base.risks, after, strict=True):
            assert (risk.var.value, *risk.cvar.ci) == pytest.approx((new.var.value, *new.cvar.ci))
            assert risk.cvar_change.value == pytest.approx(new.cvar.value - old.cvar.value, abs=1e-9)
    scaled, whole = result.trades[1].risk[0].cvar_change, base.risks[0].cvar
    assert scaled.std_error == pytest.approx(whole.std_error / 100, rel=0.3)


def test_a_book_with_no_risk_takes_on_the_trades():
    book = linear_book("normal") | {"positions": [{"type": "cash", "quantity": 5}]}
    assert_close(ask(base_of(book), shares(HELD)).trades[0].risk[0].var_change, closed_form("normal", HELD)[0])


def test_an_answer_depends_on_neither_the_other_trades_nor_what_was_asked_before(linear):
    name, used = linear
    trade, other = [option("A1", "put", 3)], [stock("A7", 1)]
    alone, beside = ask(base_of(linear_book(name)), trade), ask(used, other, trade)
    assert alone.trades[0] == beside.trades[1]
    assert ask(base_of(linear_book(name), seed=1), trade).trades != alone.trades


def test_past_the_deadline_a_large_trade_is_loose_or_refused_and_never_wrong(linear):
    name, base = linear
    with pytest.raises(InvalidRequest, match="Time ran out after 1 of 2 trades"):
        ask(base, shares(HELD), shares(HELD), max_seconds=1e-9)
    result = ask(base, shares(HELD * -3), max_seconds=1e-9, relative_error=1e-5)
    assert codes(result) == ["precision_not_reached"]
    assert_close(result.trades[0].risk[0].cvar, closed_form(name, 2 * HELD)[1], precision=1)


def test_the_engine_alone_has_no_job_to_add_to():
    with pytest.raises(InvalidRequest, match="/job: A what-if names a job"):
        engine.run(parse_request({"kind": "what_if", "job": "j", "trades": [{"positions": shares(HELD)}]}))
