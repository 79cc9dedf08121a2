"""A book's loss under moves that are given, not drawn: a stress scenario's or a history's. No cap applies to them."""

from collections.abc import Iterator

import numpy as np

from engine.kernels.jit import Floats
from engine.market.loss.revaluation import seconds_per_revaluation
from engine.market.pricing.book import Book
from engine.market.pricing.state import MarketState
from engine.sampling.evaluations import add_evaluations
from engine.sampling.plan import checkpoint
from engine.spec import Fault, InvalidRequest

_VALUES_AT_ONCE, _STEP_SECONDS = 1 << 16, 0.2  # arrays stay in the cache, and a cancellation waits little
_FEWEST_AT_ONCE = 8  # a whole vector


class GivenMoves:
    """Moves are those of `MarketData.log_moves`, with a column for each of `ids`. The book ages by `elapsed` years."""

    def __init__(self, book: Book, ids: list[str], elapsed: float) -> None:
        self.book, self.elapsed, self.seconds = book, elapsed, seconds_per_revaluation(book)
        self.factors = np.array([book.data.index[name] for name in ids], np.int64)
        most = min(_VALUES_AT_ONCE / max(len(book.groups), len(book.data.levels)), _STEP_SECONDS / self.seconds)
        self.chunk = max(int(most) // _FEWEST_AT_ONCE, 1) * _FEWEST_AT_ONCE

    def by_row(self, moves: Floats) -> Floats:
        """[row, m]"""
        add_evaluations(len(moves))
        return self.book.losses(MarketState(self.elapsed, self.book.data.levels_after(self.factors, moves)))

    def __call__(self, moves: Floats) -> Floats:
        return np.concatenate([self.by_row(moves[chunk]).sum(axis=0) for chunk in self._chunks(len(moves))])

    def in_steps(self, moves: Floats) -> Floats:
        """The loss under each row, as a call gives it, but with a look for a cancellation between the `steps`."""
        return np.concatenate([self(moves[step]) for step in self.steps(len(moves))])

    def steps(self, count: int) -> Iterator[slice]:
        """Chunks of so many scenarios, all of which are needed: past the deadline there is no partial answer."""
        for chunk in self._chunks(count):
            if chunk.start and not checkpoint():
                detail = f"Time ran out after {chunk.start:,} of {count:,} scenarios: raise max_seconds."
                raise InvalidRequest([Fault("/simulation/max_seconds", detail)])
            yield chunk

    def _chunks(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self.chunk) for start in range(0, count, self.chunk))
