"""The standard normal distribution, with relative accuracy far into the lower tail."""

import math

import numpy as np

from engine.kernels.coefficients import NORMAL_QUANTILE, NORMAL_TAIL, SINGLE_QUANTILE
from engine.kernels.elementary import exp, log, single_log
from engine.kernels.intrinsics import horner
from engine.kernels.jit import Singles, inline, kernel

FARTHEST_SCORE = 37.0  # the tail beyond this underflows, so a probit there is certain
_single = np.float32
_LEAST_TAIL = 2.0**-33  # half a step of a 32-bit uniform


@inline
def scaled_tail(x: float) -> float:
    """Φ(−x) exp(x² / 2), for x ≥ 0."""
    t = 5.0 / (5.0 + x)
    return t * horner(2.0 * t - 1.0, NORMAL_TAIL)


@inline
def ndtr(x: float) -> float:
    """Φ(x)."""
    tail = scaled_tail(abs(x)) * exp(-0.5 * x * x)
    return tail if x < 0.0 else 1.0 - tail


@inline
def ndtri(u: float) -> float:
    """Φ⁻¹(u) to 3e-9 of its value, for 1e-300 ≤ u < 1."""
    r = math.sqrt(4.0 - log(4.0 * u * (1.0 - u)))
    return (2.0 * u - 1.0) * r * horner(2.0 * math.sqrt(2.0 / r) - 1.25, NORMAL_QUANTILE)


@kernel
def to_single_scores(tails: Singles, work: Singles) -> None:
    """−Φ⁻¹ of tails up to ½ in place, to 1e-6 and at a quarter of the cost of `ndtri`. It stops at 6.3.

    Three short loops overlap better in the processor than one long one.
    """
    for i in range(len(tails)):
        tail = max(tails[i], _single(_LEAST_TAIL))
        work[i] = _single(4) - single_log(_single(4) * tail * (_single(1) - tail))
    for i in range(len(tails)):
        work[i] = np.sqrt(work[i]) - _single(3.5)
    for i in range(len(tails)):
        tails[i] = (_single(1) - _single(2) * tails[i]) * horner(work[i], SINGLE_QUANTILE)
