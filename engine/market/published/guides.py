"""Guides: cheap stand-ins for the loss that tell a method where the tail is (GHS section 2, Pupashenko chapter 3).

Under the normal and Student-t models the Taylor series is taken in each asset's shock, which for additive shocks is
the papers' series in ΔS. Under a copula it is taken in ΔS, so the marginals stay exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.kernels.jit import Floats
from engine.market.problem import MarketProblem
from engine.market.published.proposal import Draws
from engine.market.published.quadratic import Quadratic, diagonalise

_STEP = 0.02  # of the differences in price, as a share of a typical move
_TIME_STEP = 1 / 1024  # of the difference in time, as a share of the horizon
_FLAT = 1e-3  # an approximation that varies by less than this share of the outline's variation is no guide
OUTLINE_SHOCKS = np.linspace(-6, 6, 25)
_OUTLINE_SPREAD = 1.5


@dataclass(frozen=True)
class Guide:
    """A function of draws whose coordinates are the columns of `basis`."""

    basis: Floats  # orthogonal: z = basis · x
    root: Floats  # each asset's shock is t = root · x
    by_asset: Callable[[Floats], Floats]  # shocks [assets, m] → each asset's part of the guide, up to a constant
    at_points: Callable[[Floats], Floats]
    quadratic: Quadratic  # the guide itself if `is_quadratic`, otherwise something like it in the same basis
    is_quadratic: bool = False
    is_loss: bool = False  # the ladder or the full loss, whose evaluations count as samples

    def __call__(self, draws: Draws) -> Floats:
        return self.quadratic(draws) if self.is_quadratic else self.at_points(draws.points)

    def gradients(self, points: Floats) -> Floats:
        """[m, factors]. Each takes two evaluations, because the guide is a sum over assets."""
        shocks = self.root @ points.T
        return (self.by_asset(shocks + 0.1) - self.by_asset(shocks - 0.1)).T / 0.2 @ self.root


def outline(problem: MarketProblem) -> Guide:
    """A least-squares parabola through each asset's loss at the horizon, over a wide range of shocks.

    Unlike the Greeks it sees strikes and barriers far from today's price. Its constant is arbitrary.
    """
    root = problem.shocks.root
    losses = _loss_by_asset(problem)(np.tile(OUTLINE_SHOCKS, (len(root), 1)))
    emphasis = np.exp(-((OUTLINE_SHOCKS / _OUTLINE_SPREAD) ** 2) / 4)
    terms = np.polynomial.polynomial.polyfit(OUTLINE_SHOCKS, (losses - losses[:, :1]).T, 2, w=emphasis)
    guide = _polynomial_in_shocks(terms.astype(float), root)
    if guide.quadratic.size > 1e-9 * np.ptp(losses, axis=1).max():
        return guide
    return _polynomial_in_shocks(np.outer([0.0, 0.0, 1.0], np.ones(len(root))), root)  # any large move may matter


def named_guide(problem: MarketProblem, name: str, wide: Guide) -> Guide | None:
    """The guide for a value of `approximation`, given the outline. None if its Greeks are all next to zero."""
    if name in ("ladder", "full"):
        loss = problem.ladder_loss if name == "ladder" else problem.full_loss
        by_asset = _loss_by_asset(problem)
        return Guide(wide.basis, wide.root, by_asset, lambda x: loss(x @ wide.basis.T), wide.quadratic, is_loss=True)
    shocks, spots = problem.shocks, np.array([[asset.spot] for asset in problem.request.market.assets])
    stencil = np.tile(_STEP * np.arange(-2.0, 3.0), (len(spots), 1))
    if problem.request.model.type == "copula":
        usual = np.diff(shocks.prices(np.tile([-1.0, 1.0], (len(spots), 1)))) / 2
        move = np.clip(usual, 1e-9 * spots, spots)
        terms = _taylor_terms(problem, name, spots + move * stencil)
        guide = _polynomial(terms, lambda t: (shocks.prices(t) - spots) / move, wide.basis, wide.root, wide.quadratic)
    else:
        terms = _taylor_terms(problem, name, shocks.prices(stencil))
        guide = _polynomial_in_shocks(terms, shocks.root)
    return guide if np.linalg.norm(terms[1:]) > _FLAT * wide.quadratic.size / np.sqrt(len(spots)) else None


def _loss_by_asset(problem: MarketProblem) -> Callable[[Floats], Floats]:
    return lambda t: -problem.book.values(problem.shocks.prices(t), problem.request.horizon.years)


def _taylor_terms(problem: MarketProblem, name: str, prices: Floats) -> Floats:
    """The loss's coefficients [power, asset], from values at five evenly spaced prices around today's."""

    def series(years: float) -> Floats:
        far_down, down, value, up, far_up = problem.book.values(prices, years).T
        first, second = (up - down) / (2 * _STEP), (up - 2 * value + down) / _STEP**2
        third = (far_up - 2 * up + 2 * down - far_down) / (2 * _STEP**3)
        return np.array([value, first - third * _STEP**2 / 6, second / 2, third / 6])

    horizon, today = problem.request.horizon.years, series(0.0)
    if name.startswith("modified"):
        gain = series(horizon)
        gain[0] -= today[0]
    else:
        theta, charm = (series(horizon * _TIME_STEP) - today)[:2] / _TIME_STEP
        gain = np.array([theta, today[1] + charm * (name == "charm_speed"), *today[2:]])
    return -gain[: 4 if name.endswith("speed") else 2 if name == "delta" else 3]


def _polynomial_in_shocks(terms: Floats, root: Floats) -> Guide:
    curvatures = terms[2] if len(terms) > 2 else np.zeros(len(root))
    quadratic, basis = diagonalise(float(terms[0].sum()), terms[1], curvatures, root)
    return _polynomial(terms, lambda t: t, basis, root @ basis, quadratic, is_quadratic=len(terms) <= 3)


def _polynomial(
    terms: Floats,
    variable: Callable[[Floats], Floats],
    basis: Floats,
    root: Floats,
    quadratic: Quadratic,
    is_quadratic: bool = False,
) -> Guide:
    def by_asset(shocks: Floats) -> Floats:
        x = variable(shocks)
        total = terms[-1][:, None] * x
        for coefficients in terms[-2:0:-1]:
            total += coefficients[:, None]
            total *= x
        return total

    constant = terms[0].sum()
    return Guide(basis, root, by_asset, lambda x: constant + by_asset(root @ x.T).sum(axis=0), quadratic, is_quadratic)
