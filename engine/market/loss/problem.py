"""A market request as a sampling problem: a distribution of variates, a loss of them, and what is asked of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from engine.importance.pilot import Pilot
from engine.kernels.jit import Floats, Ints
from engine.market.factors.elliptical import Elliptical
from engine.market.loss.interface import Loss
from engine.market.loss.series import Series
from engine.measures.grid import ROUNDING, LossGrid, Support
from engine.spec.common import Measures, Simulation
from engine.spec.market import MarketMeasures

_LEAST_DEVIATION = 1e3  # in ties. A book that offsets itself leaves only rounding, which no run could measure


@dataclass(frozen=True)
class Problem:
    measures: MarketMeasures
    simulation: Simulation
    distribution: Elliptical
    loss: Loss  # what the estimates are made of: one of the next two
    ladder: Loss
    full: Loss
    series: Callable[[str], Series]  # for a value of `approximation`
    support: Support  # with no deviation yet

    @property
    def asked(self) -> tuple[Measures, Simulation]:
        return self.measures, self.simulation

    @property
    def tie(self) -> float:
        """Losses closer than this are equal."""
        return ROUNDING * self.support.size

    @property
    def is_certain(self) -> bool:
        """Whether the loss is the same in every scenario."""
        return not self.distribution.axes or self.support.high - self.support.low <= self.tie

    @property
    def seconds_per_loss(self) -> float:
        """A rough cost of one scenario, from z to its place in the sums."""
        return 5e-8 + self.loss.seconds + self.distribution.seconds_per_draw

    def grid(self, pilot: Pilot, deviation: float, *, smooth: bool = False) -> LossGrid:
        deviation = max(deviation, _LEAST_DEVIATION * self.tie)
        return pilot.grid(self.measures, replace(self.support, deviation=deviation), smooth=smooth)


@dataclass(frozen=True)
class Ranges:
    """For some factors, the variates between which something holds."""

    names: list[str]
    factors: Ints
    low: Floats
    high: Floats

    def passed(self, variates: Floats) -> np.ndarray:
        """[range, m]"""
        return (variates[self.factors] < self.low[:, None]) | (variates[self.factors] > self.high[:, None])


def in_chunks(loss: Loss, variates_of: Callable[[Floats], Floats], points: Floats) -> Floats:
    """The loss at many points [m, dimension], a few at a time."""
    chunks = (points[start : start + loss.chunk] for start in range(0, len(points), loss.chunk))
    return np.concatenate([np.empty(0), *(loss(variates_of(chunk)) for chunk in chunks)])
