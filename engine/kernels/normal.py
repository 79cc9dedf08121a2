"""The standard normal distribution, with relative accuracy far into the lower tail."""

import math

from engine.kernels.coefficients import NORMAL_QUANTILE, NORMAL_TAIL
from engine.kernels.elementary import exp, log
from engine.kernels.intrinsics import horner
from engine.kernels.jit import inline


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
