"""The extremes of a Brownian bridge, exactly. A gap is the distance to a level, negative once it is passed."""

import math

import numpy as np

from engine.kernels.jit import inline

_UNDERFLOW = 746.0
_SMALL = 40.0  # exp(−40) is lost when added to 1


@inline
def touch_chance(gap: float, end_gap: float, time: float) -> float:
    """The chance that a bridge touches a level."""
    if gap <= 0 or end_gap <= 0:
        return 1.0
    exponent = 2 * gap * end_gap / time
    return math.exp(-exponent) if exponent < _UNDERFLOW else 0.0


@inline
def touch_both_chance(gap: float, end_gap: float, width: float, time: float) -> float:
    """The chance that a bridge touches a level and another `width` behind it, by the method of images."""
    near, far = touch_chance(gap, end_gap, time), touch_chance(width - gap, width - end_gap, time)
    if near == 1 or far == 1 or near == 0 or far == 0:
        return min(near, far)
    if math.pi**2 * time > 2 * _SMALL * width * width:  # it cannot stay between the two
        return max(near + far - 1, 0.0)
    chance, rate, move = 0.0, 2 / time, end_gap - gap
    for k in range(1, 3 + int(math.sqrt(_SMALL / rate) / width)):
        shift = k * width
        chance += math.exp(-rate * shift * (shift + move)) + math.exp(-rate * shift * (shift - move))
        chance -= math.exp(-rate * (shift + gap) * (shift + end_gap))
        chance -= math.exp(-rate * (shift + width - gap) * (shift + width - end_gap))
    return min(max(chance, 0.0), near, far)


@inline
def touch_share(rng: np.random.Generator, gap: float, end_gap: float, time: float) -> float:
    """Draw the share of its time at which a bridge first touches a level; infinite if it never does.

    The odds share / (1 − share) are inverse Gaussian. They are drawn as one of the two roots that a χ² variable
    gives, in a form that holds when the bridge ends on the level.
    """
    if end_gap > 0:
        exponent = 2 * gap * end_gap / time
        if exponent > _SMALL or rng.standard_exponential() < exponent:
            return math.inf
    ratio, half = abs(end_gap) / gap, 0.5 * time * (rng.standard_normal() / gap) ** 2
    root = ratio + half + math.sqrt(half * (half + 2 * ratio))
    return 1 / (1 + (root if rng.random() * (root + ratio) <= root else ratio * ratio / root))
