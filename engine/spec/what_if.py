"""A what-if request: trades, each added on its own to the book of a job that has succeeded."""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field

from engine.spec.base import Entries, Fault, InvalidRequest, Part
from engine.spec.common import LARGEST_SEED, BaseRequest, Simulation
from engine.spec.credit import CreditRequest, Obligor, obligor_faults
from engine.spec.market import MarketRequest, position_faults
from engine.spec.market_data import Market, References
from engine.spec.positions import Position

MOST_TRADES = 1_000
_ROWS = ("positions", "obligors")
NO_SUCH_JOB = "There is no such job. It may have been deleted, or have expired."


class Trade(Part):
    """Give `positions` for a market job, and `obligors` for a credit one."""

    label: str | None = Field(None, max_length=200, description="Your name for it.")
    positions: Annotated[Entries[Position], Field(min_length=1)] | None = None
    obligors: Annotated[Entries[Obligor], Field(min_length=1)] | None = None


class WhatIfSimulation(Simulation):
    """A trade that the kept scenarios cannot measure to `relative_error` gets a run of its own."""

    seed: int | None = Field(0, ge=0, le=LARGEST_SEED, description="With the job's own seed, it names the scenarios.")

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        self.seed = self.seed or 0

    def faults(self) -> Iterator[Fault]:
        if self.samples is not None:
            yield Fault("/simulation/samples", "A what-if keeps its own number of scenarios: give relative_error.")


class WhatIfRequest(BaseRequest):
    """What each trade does to the VaR and CVaR of a market or credit job, at that job's levels."""

    kind: Literal["what_if"]
    job: str = Field(min_length=1, max_length=200, description="The id of a job that has succeeded.")
    trades: Entries[Trade] = Field(min_length=1, max_length=MOST_TRADES)
    simulation: WhatIfSimulation = Field(default_factory=WhatIfSimulation)

    @property
    def model_type(self) -> str:
        return "job's"

    def faults(self) -> Iterator[Fault]:
        for i, trade in enumerate(self.trades):
            if (trade.positions is None) == (trade.obligors is None):
                yield Fault(f"/trades/{i}", "Give either positions, for a market job, or obligors, for a credit one.")
            yield from obligor_faults(f"/trades/{i}/obligors", trade.obligors or [])


class Scope(BaseModel):
    """What trades on one job may refer to: its market, or the number of its credit factors."""

    market: Market | None = None  # with no correlation
    factors: int = 0

    @classmethod
    def of(cls, request: BaseRequest) -> Self:
        """Raises `InvalidRequest` for a job that no trade can be added to."""
        if not isinstance(request, MarketRequest | CreditRequest):
            raise InvalidRequest([Fault("/job", "Trades are added to a book: name a market or a credit job.")])
        if not request.measures.levels:
            raise InvalidRequest(
                [Fault("/job", "The job has no VaR to change: run its book with a level, such as 0.99.")]
            )
        if isinstance(request, CreditRequest):
            return cls(factors=request.factors)
        return cls(market=request.market.model_copy(update={"correlation": None}))

    @cached_property
    def _references(self) -> References | None:
        return References(self.market, fixed=True) if self.market else None

    def faults(self, trades: list[Trade]) -> Iterator[Fault]:
        for i, trade in enumerate(trades):
            if self.market and self._references and trade.positions:
                yield from position_faults(f"/trades/{i}/positions", trade.positions, self.market, self._references)
            elif not self.market and trade.obligors:
                yield from self._new_factors(f"/trades/{i}/obligors", trade.obligors)
            else:
                kind, wanted, given = ("market", *_ROWS) if self.market else ("credit", *_ROWS[::-1])
                yield Fault(f"/trades/{i}/{given}", f"The job is a {kind} job: give {wanted}.")

    def _new_factors(self, pointer: str, obligors: list[Obligor]) -> Iterator[Fault]:
        detail = f"This loads on a factor beyond the job's {self.factors}: run the book with that factor first."
        for i, obligor in enumerate(obligors):
            if any(obligor.loadings[self.factors :]):
                yield Fault(f"{pointer}/{i}/loadings", detail)
            if not isinstance(obligor.lgd, float) and any(obligor.lgd.loadings[self.factors :]):
                yield Fault(f"{pointer}/{i}/lgd/loadings", detail)
