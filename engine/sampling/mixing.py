"""The mixing variable W = χ²(ν) / ν of a Student-t vector Z / √W, as a function of a standard normal score.

Samplers tilt that score as they do the normals Z, so one family of proposals serves both models.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from engine.kernels.jit import Floats
from engine.kernels.normal import FARTHEST_SCORE
from engine.kernels.spline import MonotoneSpline

_SCORES = np.sinh(np.linspace(-1, 1, 201) * math.asinh(FARTHEST_SCORE / 4)) * 4  # close enough for 1e-10 in log W
_TINY = -40.0  # below this log, the first term of the gamma distribution's series is exact
_LEAST_LOG = -600.0  # of W, so that it and its inverse stay finite


class MixingVariable:
    def __init__(self, dof: float) -> None:
        shape, tails = dof / 2, special.ndtr(-np.abs(_SCORES))
        gamma = np.where(_SCORES < 0, special.gammaincinv(shape, tails), special.gammainccinv(shape, tails))
        near_zero = (special.log_ndtr(_SCORES) + math.lgamma(shape + 1)) / shape
        logs = np.where(near_zero < _TINY, near_zero, np.log(np.maximum(gamma, 1e-300))) - math.log(shape)
        self._shape = shape
        slopes = np.exp(-(_SCORES**2) / 2 - self.log_density(logs)) / math.sqrt(2 * math.pi)
        self._log = MonotoneSpline(_SCORES, logs, slopes, slopes * (shape * np.expm1(logs) * slopes - _SCORES))
        self._score = self._log.inverse()

    def root(self, scores: Floats) -> Floats:
        """√W at the same quantiles as these standard normals."""
        return np.exp(np.maximum(self._log(scores), _LEAST_LOG) / 2)

    def score(self, roots: Floats) -> Floats:
        """The inverse of `root`."""
        return self._score(2 * np.log(roots))

    def log_density(self, logs: Floats) -> Floats:
        """Of log W."""
        shape = self._shape
        return shape * (logs - np.expm1(logs)) + shape * (math.log(shape) - 1) - math.lgamma(shape)


mixing_variable = lru_cache(maxsize=64)(MixingVariable)
