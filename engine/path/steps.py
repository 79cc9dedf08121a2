"""One step of a guided path, with its exact weight.

A step draws from a reference process whose transitions are known, bent towards the event by the guide. Its weight is
the diffusion's density over the proposal's. The factor exp(−∫ φ) in that density is the Poisson kernel of Scott's
equation 2.8, taken around a forecast c(t) of φ: a Poisson clock of rate λ may cut the step short, and the weight is
then multiplied by 1 − (φ − c) / λ. That is unbiased for steps of any length: lengths serve only to keep weights even.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.kernels.jit import inline
from engine.path.bridges import touch_share
from engine.path.problem import BOTH, DOWN, UP, Problem
from engine.path.processes import Drift, killing, killing_slope, potential, steepness, velocity

_RINGS = 0.4  # of the Poisson clock, per step
_STEEPNESS = 0.08  # the most that |b'| times a step may be
_KILLING = 0.02  # and |φ'| times a step to the power 3/2
_MISFIT = 0.05  # and the error in the drift's derivative, in a Bessel step
_NEAR_POLE = 5.0  # a step's standard deviation is at most the distance to the pole over this
_LEAST_SHARE = 0.6  # of the distance to the pole, that is left after a step
_CLEAR = 9.0  # standard deviations from a boundary that a step does not watch: a chance of 2e-19


class Step(NamedTuple):
    time: float
    end: float
    touched: int  # UP, DOWN or neither
    log_weight: float
    kernel: float  # a further factor of the weight, which may be zero or negative


@inline
def _cut(length: float, rate: float, limit: float) -> float:
    """The length, shortened until length × rate is within the limit."""
    return limit / rate if length * rate > limit else length


@inline
def _calm_length(drift: Drift, y: float, length: float) -> float:
    """The length, shortened until the drift and φ change little over a step."""
    length = _cut(length, abs(steepness(drift, y)), _STEEPNESS)
    change = killing_slope(drift, y) ** 2
    return (_KILLING**2 / change) ** (1 / 3) if change * length**3 > _KILLING**2 else length


@inline
def _clear_length(distance: float, speed: float, deviations: float) -> float:
    """The time for which a path with this drift stays so many standard deviations short of a distance."""
    return (2 * distance / (deviations + math.sqrt(deviations**2 + 4 * abs(speed) * distance))) ** 2


@inline
def _brownian_step(
    rng: np.random.Generator, problem: Problem, pending: int, y: float, length: float, speed: float, bend: float
) -> Step:
    """A Brownian bridge to a normal end point, stopped where it first touches a level.

    `speed` and `bend` are the drift of the process conditioned on the event, and its derivative.
    """
    drift, rate = problem.drift, _RINGS / length
    time = min(rng.standard_exponential() / rate, length)
    rings, base, tilt = time < length, killing(drift, y), killing_slope(drift, y)
    mean = time * (speed + tilt * (time - rings / rate))
    stretch = min(max(bend * time, -0.4), 0.6)
    end = y + mean + math.sqrt(time * (1 + stretch)) * rng.standard_normal()
    up = touch_share(rng, problem.upper - y, problem.upper - end, time) if pending & UP else math.inf
    # φ has no bound near a pole, nor would the weight of a step that strayed there: stop it on the way.
    stop = max(problem.lower, _LEAST_SHARE * y) if problem.positive else problem.lower
    down = touch_share(rng, y - stop, end - stop, time) if pending & DOWN else math.inf
    touched = 0
    if min(up, down) <= 1:
        share = min(up, down)
        touched, end = (UP, problem.upper) if up < down else (DOWN * (stop == problem.lower), stop)
        time, mean, stretch, rings = time * share, mean * share, stretch * share, False
    elif problem.positive and end <= 0:
        return Step(time, y, 0, 0.0, 0.0)
    move = end - y
    proposal = 0.5 * (math.log1p(stretch) + ((move - mean) ** 2 / (1 + stretch) - move * move) / time)
    log_weight = proposal + potential(drift, y, end) - time * (base + 0.5 * tilt * speed * time)
    kernel = 1 - (killing(drift, end) - base - tilt * speed * time) / rate if rings else 1.0
    return Step(time, end, touched, log_weight, kernel)


@inline
def _bessel_length(problem: Problem, pending: int, y: float, longest: float, pull: float, bend: float) -> float:
    """How long a Bessel step may be. It does not watch the upper level, so it must stay well clear of it."""
    dimension, slope = 2 * problem.drift.pole + 1, problem.drift.slope
    length = _cut(longest, (3 * abs(slope) + abs(pull)) * max(1.0, dimension / 8), _STEEPNESS)
    length = _cut(length, abs(pull - slope - bend), _MISFIT)
    if pending & UP:
        return min(length, _clear_length(problem.upper - y, pull * y, _CLEAR + 2 + math.sqrt(dimension)))
    return length


@inline
def _bessel_step(rng: np.random.Generator, drift: Drift, y: float, length: float, pull: float) -> Step:
    """A step of the Bessel process that has the same pole, tilted to the drift `pull` × y. It may reflect at zero."""
    dimension, slope, rate = 2 * drift.pole + 1, drift.slope, _RINGS / length
    time = min(rng.standard_exponential() / rate, length)
    scale = 1 + min(max((pull + slope * slope * time) * time, -0.4), 0.6)
    square = time * scale * rng.noncentral_chisquare(dimension, y * y * scale / time)
    proposal = 0.5 * (dimension * math.log(scale) + (scale - 1) / time * (y * y - square / scale))
    growth = (dimension + 2 * pull * y * y) * time  # the forecast of y², in which what is left of φ is linear
    forecast = 0.5 * slope * (dimension + slope * (y * y + 0.5 * growth))
    log_weight = proposal + 0.5 * slope * (square - y * y) - time * forecast
    kernel = 1 - 0.5 * slope * slope * (square - y * y - growth) / rate if time < length else 1.0
    return Step(time, max(math.sqrt(square), 1e-50), 0, log_weight, kernel)


@inline
def advance(
    rng: np.random.Generator, problem: Problem, pending: int, y: float, longest: float, push: float, bend: float
) -> Step:
    """Take a step no longer than `longest`. `push` and `bend` are the guide's v_y and v_yy."""
    drift = problem.drift
    speed, length = velocity(drift, y) + push, _calm_length(drift, y, longest)
    if pending == BOTH:
        length = min(length, _clear_length(problem.upper - problem.lower, speed, _CLEAR))
    if problem.positive and pending & DOWN:
        length = min(length, _clear_length(y, 4 * speed, _NEAR_POLE))
    elif problem.positive:
        clear = _clear_length(y, 2 * speed, _CLEAR)
        if clear < length:
            pull = drift.slope + (push / y if y * y > 1e-4 * longest else bend)
            bessel = _bessel_length(problem, pending, y, longest, pull, bend)
            if bessel > clear:
                return _bessel_step(rng, drift, y, bessel, pull)
            length = clear
    return _brownian_step(rng, problem, pending, y, length, speed, steepness(drift, y) + bend)
