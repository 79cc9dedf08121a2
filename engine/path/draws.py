"""What every path method hands to the plan."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from engine.kernels.jit import Floats, Ints


class Arrivals(NamedTuple):
    """The paths that completed the event. A draw may yield none, or several if it split."""

    draw: Ints
    weight: Floats  # in units of the guide's probability
    place: Floats  # where the path was left, in the problem's units
    time_left: Floats


class Sampler(ABC):
    choice: str  # how it samples, in words
    steps_per_draw: float
    tuning_draws: int = 0
    may_be_skewed: bool  # nothing bounds its weights

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Arrivals:
        """Draw `count` independent paths."""
