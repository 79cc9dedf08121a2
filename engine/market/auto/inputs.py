"""The model's randomness as independent standard normals: the factors Z, then one more for the mixing variable."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammainccinv, gammaincinv, ndtr

from engine.kernels.jit import Floats
from engine.market.problem import MarketProblem

_SCORES = np.concatenate([np.arange(-24, -8, 0.25), np.arange(-8, 12, 0.0625)])


@lru_cache(maxsize=32)
def _log_scale_table(dof: float) -> CubicSpline:
    """−log √(χ² / dof) as a function of the normal score of χ²."""
    halves = np.where(_SCORES < 0, gammaincinv(dof / 2, ndtr(_SCORES)), gammainccinv(dof / 2, ndtr(-_SCORES)))
    return CubicSpline(_SCORES, -0.5 * np.log(2 * halves / dof))


class Inputs:
    """Turns normal inputs [m, dimensions] into the spherical z of `MarketProblem`, and counts the ladder's use."""

    def __init__(self, problem: MarketProblem) -> None:
        self.problem, self.factors, self.dof = problem, problem.factors, problem.shocks.dof
        self.dimensions = self.factors + (self.dof is not None)
        self.evaluations = 0

    def spherical(self, inputs: Floats) -> Floats:
        return inputs if self.dof is None else inputs[:, :-1] * self.scales(inputs)[:, None]

    def scales(self, inputs: Floats) -> Floats:
        """1 / √(χ² / dof), or one for normal variates."""
        if self.dof is None:
            return np.ones(len(inputs))
        return np.exp(_log_scale_table(self.dof)(np.clip(inputs[:, -1], _SCORES[0], _SCORES[-1])))

    def score_of(self, mixing: Floats) -> Floats:
        """The last input at which χ² / dof takes these values."""
        assert self.dof is not None
        return np.interp(0.5 * np.log(mixing), -_log_scale_table(self.dof)(_SCORES), _SCORES)

    def ladder_loss(self, inputs: Floats) -> Floats:
        self.evaluations += len(inputs)
        return self.problem.ladder_loss(self.spherical(inputs))

    def loss_by_asset(self, variates: Floats) -> Floats:
        self.evaluations += variates.shape[1]
        return self.problem.ladder.by_asset(variates)
