"""The risk factors besides prices, and the curves that rates move."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from engine.spec.base import Entries, Name, Part, same_lengths
from engine.spec.marginals import Marginal
from engine.spec.positions import Rate, Volatility, Years

# Absolute, a year. Treasury yields have about 0.01 and distressed spreads 0.1, so a larger number has the wrong unit.
LARGEST_RATE_VOL = 0.3
MOST_TENORS = 200
_SAME_TENOR = 1e-6  # years


def _increasing(tenors: list[float]) -> list[float]:
    for earlier, later in pairwise(tenors):
        if later - earlier < _SAME_TENOR:
            raise ValueError(
                f"The tenors must increase, but {later:g} comes after {earlier:g}: "
                "sort them, together with their values, and give each once."
            )
    return tenors


def _absolute(vol: float) -> float:
    if vol > LARGEST_RATE_VOL:
        raise ValueError(
            f"A rate's volatility is absolute, and {vol:g} is too large for that. "
            f"Write {vol / 100:g} if it is in per cent, or {vol / 10_000:g} if it is in basis points."
        )
    return vol


Tenors = Annotated[Entries[Years], Field(min_length=1, max_length=MOST_TENORS), AfterValidator(_increasing)]


class TermStructure(Part):
    """How much of a move an option of each life gets: linear between the tenors, and flat outside them."""

    tenors: Tenors
    scales: Entries[Annotated[float, Field(ge=0, le=10)]]

    @model_validator(mode="after")
    def _one_scale_per_tenor(self) -> Self:
        same_lengths(tenors=self.tenors, scales=self.scales)
        return self


class BaseFactor(Part):
    id: Name
    marginal: Marginal | None = Field(None, description="For the copula model; normal when absent.")


class ImpliedVolFactor(BaseFactor):
    """A move m multiplies an option's volatility by exp(scale · m), at a fixed strike."""

    type: Literal["implied_vol"]
    vol: Volatility = Field(description="Of the logarithm of the implied volatility, a year.")
    term_structure: TermStructure | None = Field(None, description="Every scale is 1 when absent.")


class RateFactor(BaseFactor):
    """A move m is added to the zero rates that name it."""

    type: Literal["rate"]
    vol: Annotated[float, Field(ge=0), AfterValidator(_absolute)] = Field(
        description="Absolute, a year: 0.01 is 100 basis points."
    )


Factor = Annotated[ImpliedVolFactor | RateFactor, Field(discriminator="type")]


class Curve(Part):
    """Continuously compounded zero rates by remaining life: linear between the tenors, and flat outside them."""

    id: Name
    tenors: Tenors
    zero_rates: Entries[Rate]
    factors: Entries[Name] | None = Field(None, description="The rate factor of each tenor. Without them it stays.")
    base: Name | None = Field(None, description="The curve that this one adds to, as a credit spread does.")
    currency: Name | None = Field(None, description="Its base's when absent, or else the market's.")

    @model_validator(mode="after")
    def _one_rate_per_tenor(self) -> Self:
        same_lengths(tenors=self.tenors, zero_rates=self.zero_rates, factors=self.factors)
        return self
