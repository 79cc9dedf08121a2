"""A path request: whether a diffusion touches a level before the horizon."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from engine.spec.base import Amount, Fault, Part, Price
from engine.spec.common import BaseRequest, Confidence, Horizon
from engine.spec.positions import Volatility


class Cir(Part):
    """dX = reversion (mean − X) dt + vol √X dW."""

    type: Literal["cir"]
    start: Price
    reversion: float = Field(ge=0, le=1e3)
    mean: Price
    vol: Volatility


class OrnsteinUhlenbeck(Part):
    """dX = reversion (mean − X) dt + vol dW."""

    type: Literal["ou"]
    start: Amount
    reversion: float = Field(ge=0, le=1e3)
    mean: Amount
    vol: float = Field(ge=0, le=1e15)


class Gbm(Part):
    """dX = drift X dt + vol X dW."""

    type: Literal["gbm"]
    start: Price
    drift: float = Field(ge=-10, le=10)
    vol: Volatility


class Event(Part):
    """With both levels, both must be passed."""

    max_above: Amount | None = None
    min_below: Amount | None = None


class PathRequest(BaseRequest):
    """The probability that a diffusion, watched in continuous time, passes a level."""

    kind: Literal["path"]
    horizon: Horizon
    process: Annotated[Cir | OrnsteinUhlenbeck | Gbm, Field(discriminator="type")]
    event: Event
    measures: Confidence = Field(default_factory=Confidence)

    @property
    def model_type(self) -> str:
        return self.process.type

    def faults(self) -> Iterator[Fault]:
        yield from self.horizon.faults()
        if self.event.max_above is None and self.event.min_below is None:
            yield Fault("/event", "Give max_above, min_below or both.")
