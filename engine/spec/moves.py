"""Moves that a caller gives: a stress scenario's, or a history's.

A move is relative for an asset and for an implied volatility, and absolute for a rate.
"""

from collections.abc import Iterator
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from engine.spec.base import Entries, Fault, Name, Part, one_for_each
from engine.spec.market_data import Market
from engine.spec.messages import pointer_to

_LARGEST_MOVE, _LARGEST_RATE_MOVE = 1e6, 1.0  # a rate's is the most that a rate itself may be
_MOST_CONDITIONING = 20_000_000  # named moves times factors: the size of the system behind `expected`, 160 MB

Move = Annotated[float, Field(ge=-1, le=_LARGEST_MOVE)]
Weight = Annotated[float, Field(ge=0, le=1e100)]
Overlap = Annotated[int, Field(ge=1, le=100_000)]


class Scenario(Part):
    """Applied at once, with no ageing, by full revaluation."""

    name: Name
    moves: dict[str, Move] = Field(description="By the id of an asset or factor.")
    others: Literal["fixed", "expected"] = Field(
        "fixed", description="expected moves the rest to their conditional means, given the named moves."
    )

    def faults(self, pointer: str, types: dict[str, str]) -> Iterator[Fault]:
        for name, move in self.moves.items():
            if cause := _unknown(name, types) or _unfit(move, types[name], may_vanish=True):
                yield Fault(f"{pointer}/moves{pointer_to([name])}", cause)
        if self.others == "expected" and len(self.moves) > (most := _MOST_CONDITIONING // max(len(types), 1)):
            yield Fault(f"{pointer}/others", f"In this market, expected takes at most {most:,} moves: name fewer.")


class History(Part):
    """A row of moves for each day, oldest first, and a column for each id. What has no column stays."""

    ids: Entries[Name] = Field(min_length=1)
    moves: Entries[Entries[Move]] = Field(min_length=1)
    dates: Entries[date] | None = Field(None, description="The day on which each row's moves ended.")

    def faults(self, pointer: str, market: Market, *, may_vanish: bool) -> Iterator[Fault]:
        """If a price `may_vanish`, its move may be −1."""
        types, first = types_of(market), dict[str, int]()
        for j, name in enumerate(self.ids):
            if cause := _unknown(name, types) if first.setdefault(name, j) == j else f"{name!r} is given twice.":
                yield Fault(f"{pointer}/ids/{j}", cause)
                return
        yield from one_for_each(pointer, "rows of moves", len(self.moves), dates=self.dates)
        for i in (i for i, row in enumerate(self.moves) if len(row) != len(self.ids)):
            yield Fault(f"{pointer}/moves/{i}", f"It has {len(self.moves[i])} moves: give {len(self.ids)}, as in ids.")
            return
        moves = np.array(self.moves)
        for rows in (moves.argmin(axis=0), moves.argmax(axis=0)):
            for j, i in enumerate(rows.tolist()):
                if cause := _unfit(self.moves[i][j], types[self.ids[j]], may_vanish=may_vanish):
                    yield Fault(f"{pointer}/moves/{i}/{j}", cause)


class HistoricalModel(History):
    """Each row of moves is a scenario, over the whole horizon."""

    type: Literal["historical"]
    weights: Entries[Weight] | None = Field(None, description="Equal when absent. They need not sum to one.")
    overlap: Overlap = Field(1, description="How many rows share each day, if they overlap. It widens the intervals.")

    def faults(self, pointer: str, market: Market, *, may_vanish: bool = True) -> Iterator[Fault]:
        yield from super().faults(pointer, market, may_vanish=may_vanish)
        yield from one_for_each(pointer, "rows of moves", len(self.moves), weights=self.weights)
        if self.weights is not None and not any(self.weights):
            yield Fault(f"{pointer}/weights", "At least one weight must be above zero.")


def types_of(market: Market) -> dict[str, str]:
    return {asset.id: "asset" for asset in market.assets} | {factor.id: factor.type for factor in market.factors}


def order_faults(pointer: str, dates: list[date] | None) -> Iterator[Fault]:
    for i, (before, after) in enumerate(pairwise(dates or ()), 1):
        if after <= before:
            yield Fault(f"{pointer}/dates/{i}", f"{after} follows {before}: give each day once, oldest first.")
            return


def _unknown(name: str, types: dict[str, str]) -> str | None:
    return None if name in types else f"The market has no asset or factor {name[:200]!r}: add it there."


def _unfit(move: float, kind: str, *, may_vanish: bool) -> str | None:
    if kind == "rate" and move > _LARGEST_RATE_MOVE:
        return (
            f"A rate's move is absolute, and {move:g} is too large for that. "
            f"Write {move / 100:g} if it is in per cent, or {move / 10_000:g} if it is in basis points."
        )
    if move == -1 and (kind == "implied_vol" or (kind == "asset" and not may_vanish)):
        return "This move is relative, and −1 would leave nothing to move from: it must be above −1."
    return None
