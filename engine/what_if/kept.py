"""What each kind of book keeps, and what it shows of a trade."""

from typing import NamedTuple, Protocol

from engine.kernels.jit import Floats, Ints
from engine.spec import Estimate
from engine.spec.result import Notice
from engine.spec.what_if import Trade


class Effect(NamedTuple):
    """On one measure."""

    after: Estimate
    change: Estimate | None  # measured on the same scenarios as the book alone
    exact: bool = False  # those are the job's own


class Comparison(NamedTuple):
    effects: list[tuple[Effect, Effect]]  # for each level, on its VaR and its CVaR
    warnings: list[Notice]
    trusted: bool = True  # enough scenarios carry the new tail for the intervals to hold


UNMEASURED = Comparison([], [], trusted=False)
MOST_SECONDS = 2.0  # by a trade's rough cost: one that would take longer to price on the scenarios gets its own run


class Sample(NamedTuple):
    """Scenarios whose weights, summed over one replicate, estimate a probability."""

    book: Floats  # its loss
    trade: Floats
    weights: Floats
    replicates: Ints


class Kept(Protocol):
    exact: bool

    def compare(self, trade: Trade) -> Comparison: ...
