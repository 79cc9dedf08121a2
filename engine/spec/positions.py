"""The positions of a market book."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from engine.spec.base import Amount, Entries, Name, Part, Price, same_lengths

LARGEST_VOL = 10.0  # a larger number is a percentage
HIGH_VOL = 2.0  # and above this it is likelier to be one than to be meant
LONGEST_EXPIRY = 100.0  # years
_SAME_MOVE = 1e-9  # a ladder's slope between two moves nearer than this would be mostly rounding


def _not_a_percentage(vol: float) -> float:
    if vol > LARGEST_VOL:
        raise ValueError(f"A volatility of {vol:g} looks like a percentage: write it as the fraction {vol / 100:g}.")
    return vol


Volatility = Annotated[float, Field(ge=0), AfterValidator(_not_a_percentage)]
Rate = Annotated[float, Field(ge=-1, le=1, description="A fraction per year.")]
Years = Annotated[float, Field(ge=0, le=LONGEST_EXPIRY)]
Time = Annotated[
    Years | Annotated[date, Field(strict=True)],
    Field(description="Years, or an ISO date when market.as_of is given (ACT/365)."),
]


class BasePosition(Part):
    quantity: Amount = Field(description="Negative for a short position.")
    multiplier: float = Field(1, gt=0, le=1e9)
    id: Name | None = None
    group: Name | None = Field(None, description="The name under which its contribution is reported.")


class _NamesAsset(Part):
    asset: Name


class OnAsset(BasePosition, _NamesAsset):
    """The second base puts `asset` first among the fields."""


class Stock(OnAsset):
    type: Literal["stock"]


class Future(OnAsset):
    """One unit is worth the change since today in S · exp((r − q) τ)."""

    type: Literal["future"]
    expiry: Time


class Forward(OnAsset):
    """One unit is worth S · exp(−q τ) − strike · exp(−r τ)."""

    type: Literal["forward"]
    strike: Price
    expiry: Time


class Option(OnAsset):
    option: Literal["call", "put"]
    strike: Price
    expiry: Time
    implied_vol: Volatility | None = Field(None, description="The asset's vol when absent.")


class European(Option):
    type: Literal["european"]


class American(Option):
    type: Literal["american"]


class Digital(Option):
    """Pays `cash` at expiry if it is in the money."""

    type: Literal["digital"]
    cash: Amount


class Barrier(Option):
    """A knock-in or knock-out option with no rebate."""

    type: Literal["barrier"]
    barrier: Price
    barrier_type: Literal["down_and_out", "down_and_in", "up_and_out", "up_and_in"]


class PnlLadder(OnAsset):
    """Any product on one asset, as its profit per unit at the horizon for each relative move of the price."""

    type: Literal["pnl_ladder"]
    moves: Entries[Annotated[float, Field(ge=-1, le=1e3)]] = Field(min_length=2, max_length=1_000)
    pnl: Entries[Amount] = Field(min_length=2, max_length=1_000)

    @field_validator("moves")
    @classmethod
    def _distinct(cls, moves: list[float]) -> list[float]:
        if any(right - left < _SAME_MOVE for left, right in pairwise(sorted(moves))):
            raise ValueError("Two moves are the same: give each move once.")
        return moves

    @model_validator(mode="after")
    def _one_pnl_per_move(self) -> Self:
        same_lengths(moves=self.moves, pnl=self.pnl)
        return self


class Cash(BasePosition):
    type: Literal["cash"]
    currency: Name | None = Field(None, description="The market's when absent.")


class OnCurve(BasePosition):
    curve: Name


class CashFlows(OnCurve):
    """Fixed amounts, discounted. One that is paid by the horizon counts at its amount."""

    type: Literal["cashflows"]
    times: Entries[Time] = Field(min_length=1, max_length=2_000)
    amounts: Entries[Amount] = Field(min_length=1, max_length=2_000)

    @model_validator(mode="after")
    def _one_amount_per_time(self) -> Self:
        same_lengths(times=self.times, amounts=self.amounts)
        return self


class Periodic(OnCurve):
    """Coupons fall at `maturity`, and every 1 / `frequency` years before it."""

    maturity: Time
    frequency: int = Field(2, ge=1, le=52, description="Coupons a year.")


class Bond(Periodic):
    """One unit is 1 of face, at its dirty price."""

    type: Literal["bond"]
    coupon: Rate


class Swap(Periodic):
    """One unit is 1 of notional, receiving the fixed rate."""

    type: Literal["swap"]
    fixed_rate: Rate
    fixing: Rate | None = Field(None, description="The floating rate of the current period; at par when absent.")


Position = Annotated[
    Stock | European | American | Digital | Barrier | PnlLadder | Future | Forward | Cash | CashFlows | Bond | Swap,
    Field(discriminator="type"),
]
