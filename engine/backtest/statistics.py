"""The tests of a series of forecasts. `hits` marks the days on which the loss was above the VaR."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from engine.kernels.jit import Floats
from engine.spec.result import Statistic

Hits = NDArray[np.bool_]

_AMBER, _RED = 0.95, 0.9999  # the chance of so many exceptions or fewer, at which each zone starts
# Z2's distribution hardly depends on the loss's (Acerbi and Székely 2014). It is taken under the heaviest tail that
# they try, so that a right model is seldom rejected.
_NULL_DOF = 3
_STEPS, _DAMPING = 1 << 14, 20.0  # of the convolution: e to minus the second is what wraps round its grid


def kupiec(hits: Hits, tail: float) -> Statistic:
    """The likelihood ratio of the observed rate of exceptions against `tail` (Kupiec 1995)."""
    count, days = int(hits.sum()), len(hits)
    return _chi_squared(2 * (_likelihood(count, days) - _likelihood(count, days, tail)), 1)


def independence(hits: Hits) -> Statistic:
    """That of one rate after a calm day and another after an exception, against a single rate (Christoffersen 1998)."""
    after = hits[1:][~hits[:-1]], hits[1:][hits[:-1]], hits[1:]
    calm, rough, every = (_likelihood(int(days.sum()), len(days)) for days in after)
    return _chi_squared(2 * (calm + rough - every), 1)


def conditional_coverage(hits: Hits, tail: float) -> Statistic:
    """The sum of those two."""
    return _chi_squared(kupiec(hits, tail).statistic + independence(hits).statistic, 2)


def basel_zone(hits: Hits, tail: float) -> Literal["green", "amber", "red"]:
    """The traffic light (Basel Committee 1996), for any length and level. With no exception it is green."""
    chance = special.bdtr(int(hits.sum()), len(hits), tail) if hits.any() else 0.0
    return "green" if chance < _AMBER else "amber" if chance < _RED else "red"


def acerbi_szekely(losses: Floats, hits: Hits, cvar: Floats, tail: float) -> Statistic | None:
    """Z2 = 1 − Σ L · hit / (days · tail · CVaR) (Acerbi and Székely 2014). Below zero, the CVaR was too low."""
    if tail >= 0.5 or (cvar[hits] <= 0).any():
        return None
    with np.errstate(over="ignore"):
        total = float(np.clip(np.sum(losses[hits] / cvar[hits]), -1e100, 1e100))
    return Statistic(statistic=1 - total / (len(hits) * tail), p_value=_chance_of_sum(total, len(hits), tail))


def _chance_of_sum(total: float, days: int, tail: float) -> float:
    """P(Σ L · hit / CVaR ≥ total) for Student t losses, by an FFT that is damped against wrapping round."""
    if total <= 0:
        return 1.0
    var = -special.stdtrit(_NULL_DOF, tail)
    cvar, step = var + _stop_loss(var) / tail, total / _STEPS
    # E[(term − x)⁺] on the grid. Its second differences are masses that keep the term's mean.
    x = np.arange(_STEPS + 2) * step * cvar
    excess = (_stop_loss(np.maximum(x, var)) + tail * np.maximum(var - x, 0)) / cvar
    masses = np.diff(np.diff(excess) / step, prepend=-1.0)
    damping = np.exp(-_DAMPING * np.arange(_STEPS + 1) / (2 * _STEPS))
    sums = np.fft.irfft(np.fft.rfft(masses * damping, 2 * _STEPS) ** days)[: _STEPS + 1] / damping
    return float(np.clip(1 - sums[:-1].sum() - sums[-1] / 2, 0, 1))


def _stop_loss(x: Floats) -> Floats:
    """E[(T − x)⁺] = (ν + x²) / (ν − 1) · f(x) − x · P(T > x)."""
    dof = _NULL_DOF
    density = (1 + x * x / dof) ** (-(dof + 1) / 2) / (math.sqrt(dof) * special.beta(0.5, dof / 2))
    return (dof + x * x) / (dof - 1) * density - x * special.stdtr(dof, -x)


def _likelihood(count: int, days: int, rate: float | None = None) -> float:
    """The logarithm of a Bernoulli sample's, by default at its own rate."""
    rate = count / max(days, 1) if rate is None else rate
    return float(special.xlogy(count, rate) + special.xlog1py(days - count, -rate))


def _chi_squared(statistic: float, dof: int) -> Statistic:
    return Statistic(statistic=max(statistic, 0.0), p_value=special.chdtrc(dof, max(statistic, 0.0)))
