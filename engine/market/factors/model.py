"""How factors move. Under every model a factor's move is an increasing function of one variate."""

import math

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.factors.correlation import root_of
from engine.market.factors.elliptical import Elliptical
from engine.market.factors.marginals import Transform, shock_function
from engine.spec import MarketRequest

HEAVY_TAIL_CAP = 100.0  # times spot: with no cap, a short call has no CVaR under heavy tails
MOVE_CAPS = {"implied_vol": math.log(10), "rate": 0.1}  # either way, for the same reason
_HALF_RANGE, _BISECTIONS = 40.0, 56  # in asinh of a variate: out to 1e34, and to the last digit
_NORMAL_CAP = 1e40  # only keeps the arithmetic finite
_DIAGONALISED = 2_000  # factors, up to which the papers' methods diagonalise their quadratic exactly, as published

Factors = Ints | slice
_ALL = slice(None)


class FactorModel:
    """`moving` marks the factors that matter. The others get no axis, so their variate is zero.

    A factor's move is m = vol · √dt · X, held within its limits. Its *level* is m itself, or for an asset the price.
    Arrays of variates have a row for each of the `factors` that they come with: by default all.
    """

    def __init__(self, request: MarketRequest, moving: np.ndarray) -> None:
        model, market, factors = request.model, request.market, request.market.all_factors
        assert model.type != "historical"
        self.ids, self.assets = [factor.id for factor in factors], len(market.assets)
        self.types = ["asset"] * self.assets + [factor.type for factor in market.factors]
        self.spots = np.array([asset.spot for asset in market.assets], float)
        self.scales = np.array([factor.vol for factor in factors]) * math.sqrt(request.horizon.years)
        self._additive, dof = model.shocks == "additive", getattr(model, "dof", None)
        self.cap = model.price_cap or (_NORMAL_CAP if model.type == "normal" or self._additive else HEAVY_TAIL_CAP)
        of_prices = (-1, self.cap - 1) if self._additive else (-math.inf, math.log(self.cap))
        caps = [MOVE_CAPS[factor.type] for factor in market.factors]
        self.limits = np.reshape([of_prices] * self.assets + [(-cap, cap) for cap in caps], (-1, 2))
        self._unit = math.sqrt((model.dof - 2) / model.dof) if model.type == "student_t" else 1.0

        alike: dict[str, tuple[int, Transform]] = {}
        for factor in factors if model.type == "copula" else ():
            if (key := repr(factor.marginal)) not in alike:
                alike[key] = len(alike), shock_function(factor.marginal, dof)
        self._marginals = [function for _, function in alike.values()]
        self._marginal_of = np.array([alike[repr(factor.marginal)][0] for factor in factors] if alike else [], int)

        self.moving = moving & (self.scales > 0)
        square_up_to = 0 if request.simulation.method == "auto" else _DIAGONALISED
        root, self.warnings = root_of(market, self.moving, square_up_to)
        self.distribution = Elliptical(root, dof)

    def shocks(self, variates: Floats, factors: Factors = _ALL) -> Floats:
        """X, of variance one."""
        shocks = variates * self._unit
        for members, function in self._by_marginal(factors):
            shocks[members] = function(variates[members])
        return shocks

    def levels(self, variates: Floats, factors: Factors = _ALL) -> Floats:
        """At the horizon. Any assets among the `factors` come first."""
        moves = self.shocks(variates, factors)
        moves *= self.scales[factors, None]
        np.minimum(moves, self.limits[factors, 1:], out=moves)
        np.maximum(moves, self.limits[factors, :1], out=moves)
        spots = self.spots if isinstance(factors, slice) else self.spots[factors[factors < self.assets]]
        prices = moves[: len(spots)]
        if self._additive:
            prices += 1
        else:
            np.exp(prices, out=prices)
        prices *= spots[:, None]
        return moves

    def quoted_moves(self, levels: Floats) -> Floats:
        """As a user quotes them: absolute for a rate, and otherwise relative."""
        moves, is_vol = levels.copy(), np.array(self.types) == "implied_vol"
        moves[: self.assets] = levels[: self.assets] / self.spots[:, None] - 1
        moves[is_vol] = np.expm1(levels[is_vol])
        return moves

    def variates_of_moves(self, factors: Ints, moves: Floats) -> Floats:
        """The variate at which each of these factors, which must have a volatility, makes its move."""
        wanted = moves / self.scales[factors]
        variates = wanted / self._unit
        for members, function in self._by_marginal(factors):
            variates[members] = _invert(function, wanted[members])
        return variates

    def variates_of_prices(self, assets: Ints, prices: Floats) -> Floats:
        relative = prices / self.spots[assets]
        return self.variates_of_moves(assets, relative - 1 if self._additive else np.log(np.maximum(relative, 1e-300)))

    def variates_of_limits(self, factors: Ints) -> Floats:
        """[factor, 2]: where each one's floor and its cap start to hold. One that stays has no room between them."""
        moving, out = self.moving[factors], np.zeros((len(factors), 2))
        these = factors[moving]
        out[moving] = self.variates_of_moves(these.repeat(2), self.limits[these].ravel()).reshape(-1, 2)
        return out

    def _by_marginal(self, factors: Factors) -> list[tuple[Ints, Transform]]:
        marginals = self._marginal_of[factors] if self._marginals else self._marginal_of
        if not len(marginals):
            return []
        order = np.argsort(marginals, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(marginals[order])) + 1)
        return [(members, self._marginals[marginals[members[0]]]) for members in groups]


def _invert(function: Transform, wanted: Floats) -> Floats:
    """Bisect an increasing function in asinh of its argument."""
    middle, step = np.zeros(len(wanted)), _HALF_RANGE
    for _ in range(_BISECTIONS):
        middle += np.where(function(np.sinh(middle)) < wanted, step, -step)
        step /= 2
    return np.sinh(middle)
