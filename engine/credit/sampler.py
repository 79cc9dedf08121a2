"""What every way to draw the defaults offers to tuning and to the plan."""

from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from engine.credit.own_noise import OwnNoise
from engine.credit.proposal import FactorDraws
from engine.kernels.jit import Floats


class Needs(NamedTuple):
    """In draws. A line is worth many scenarios, so lines need fewer."""

    pilot: int  # the fewest in a pilot,
    pilot_seconds: float  # and how long one may take, by the sampler's rough cost
    first_round: int  # with Sobol points, for a replicate's mean to be near normal
    replicates: bool  # a draw's outcomes depend on each other, so errors must come from replicates


class Sampler(Protocol):
    needs: ClassVar[Needs]

    @property
    def seconds(self) -> float:
        """A rough cost of one draw."""
        ...

    def sample(
        self, draws: FactorDraws, rng: np.random.Generator, noise: OwnNoise | None = None
    ) -> tuple[Floats, Floats]:
        """Losses and weights as [draw, outcome]. Each draw's Σ weight · f(loss) has the mean E f(L).

        A sampler may take the obligors' own noise from `noise`, which can be stratified, in place of `rng`.
        """
        ...
