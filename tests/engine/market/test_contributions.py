"""Shares of CVaR. In a linear normal book, a position's share is Cov(Lᵢ, L) / σ · φ(z) / (1 − level)."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.books import market_request, option, run, stock
from tests.checks import assert_close, assert_covers

SIZES = np.array([5.0, -3.0, 1.0, 8.0])
COVARIANCE = 36 * (0.4 + 0.6 * np.eye(4)) * np.outer(SIZES, SIZES)


def linear_book(groups=(None,) * 4):
    def holding(a):
        return [stock(a, SIZES[int(a[1:])], group=groups[int(a[1:])])]

    model = {"type": "normal", "shocks": "additive"}
    return market_request(holding, assets=4, correlation=0.4, model=model, levels=[0.95, 0.999], contributions=True)


def known_shares(level):
    return COVARIANCE.sum(axis=1) / np.sqrt(COVARIANCE.sum()) * norm.pdf(norm.ppf(level)) / (1 - level)


@pytest.mark.parametrize("method", ["auto", "crude", "twist"])
def test_shares_match_the_closed_form_and_add_up(method):
    for risk in run(linear_book(), method=method, samples=100_000).risk:
        assert [share.group for share in risk.contributions] == ["A0", "A1", "A2", "A3"]
        for share, known in zip(risk.contributions, known_shares(risk.level), strict=True):
            assert_close(share.cvar, known)
        assert sum(share.cvar.value for share in risk.contributions) == pytest.approx(risk.cvar.value, rel=1e-9)


def test_groups_span_assets_and_their_intervals_hold():
    runs = [run(linear_book("abba"), samples=10_000, seed=seed).risk[1].contributions for seed in range(80)]
    known = known_shares(0.999)
    assert_covers([a.cvar for a, _ in runs], known[0] + known[3])
    assert_covers([b.cvar for _, b in runs], known[1] + known[2])


def test_a_hedge_on_the_same_asset_has_a_negative_share():
    def holding(a):
        return [option(a, "call", -10, group="calls"), option(a, "call", 4, group="hedge")]

    (risk,) = run(market_request(holding, assets=3, levels=[0.99], contributions=True)).risk
    shares = [share.cvar.value for share in risk.contributions]
    assert shares == pytest.approx([risk.cvar.value * 10 / 6, -risk.cvar.value * 4 / 6])
