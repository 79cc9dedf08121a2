"""A plan is a tuned method. The loop asks it for batches, merges their summaries, and asks what they show."""

import io
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from engine.kernels.jit import Floats
from engine.spec.result import Findings

BATCH_SECONDS = 0.025  # long enough to hide Python's overhead, and short enough to cancel at once


@dataclass(frozen=True)
class Batch:
    """Draws `start` to `start + size` of a run. It is plain JSON data, so any worker can be handed one."""

    index: int  # names its random stream
    start: int
    size: int
    stage: int = 0
    steering: list[float] | None = None  # what `Plan.steer` made of the rounds before
    attempt: int = 0  # how many plans the run gave up before the one that draws this


@dataclass(frozen=True)
class Summary:
    """What is kept of one batch or many. Its size does not depend on how many draws it holds."""

    samples: int  # evaluations of the loss
    sums: dict[str, Floats] = field(default_factory=dict)  # merged by adding
    peaks: dict[str, Floats] = field(default_factory=dict)  # merged by taking the larger

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.samples + other.samples,
            _merge(self.sums, other.sums, np.add),
            _merge(self.peaks, other.peaks, np.maximum),
        )

    def to_bytes(self) -> bytes:
        arrays = {f"+{k}": v for k, v in self.sums.items()} | {f"^{k}": v for k, v in self.peaks.items()}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, samples=np.array(self.samples), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Summary":
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            sums, peaks = ({k[1:]: arrays[k] for k in arrays.files if k[0] == mark} for mark in "+^")
            return cls(int(arrays["samples"]), sums, peaks)


def _merge(left: dict[str, Floats], right: dict[str, Floats], combine: np.ufunc) -> dict[str, Floats]:
    return left | {name: combine(left[name], array) if name in left else array for name, array in right.items()}


@dataclass(frozen=True)
class Assessment:
    """What the draws so far show."""

    findings: Findings
    relative_error: float  # the widest interval that can hold the run up, as a share of its estimate
    shortfall: float = 0.0  # the draws that the intervals need before they can be trusted, over those so far


@dataclass(frozen=True)
class Schedule:
    """How a plan's draws are cut into batches and rounds. Set it from the problem's size, never from a clock."""

    batch: int  # the most draws in a batch: aim at `BATCH_SECONDS` and a few tens of MB
    first: int  # the fewest draws whose interval can be trusted: the first round under a precision budget
    granule: int = 1  # every batch is a multiple of this; the number of replicates, for Sobol points
    samples_per_draw: float = 1.0
    stages: tuple[float, ...] = (1.0,)  # the rounds' shares of a sample budget
    seconds_per_draw: float = 1e-6  # a rough guess, used only to decide what is worth sharing among workers


class Plan(ABC):
    """A tuned method. It depends on the request alone, and `sample` may be called from several threads at once."""

    schedule: Schedule
    tuning_samples: int = 0  # evaluations of the loss spent before the first batch
    closing_samples: int = 0  # and those that `conclude` will spend
    choice: str | None = None  # how it samples, in words
    exact: bool = False  # no draws are needed: `assess` gets an empty summary
    draws: int | None = None  # how many it needs, if that does not follow from the request's budget
    cut_short = "The intervals are wider than you asked for: raise max_seconds to narrow them."  # for a warning
    run_fields: dict[str, str | float | None] | None = None  # more fields for the result's `run`
    patience: float = math.inf  # a run that has spent this many draws, or needs as many more, goes to `successor`
    retune: Callable[[], "Plan"] | None = None  # builds that, from the request alone

    @cached_property
    def successor(self) -> "Plan":
        assert self.retune is not None
        return self.retune()

    def attempt(self, number: int) -> "Plan":
        """This plan, or the one that takes over after so many have been given up."""
        return self.successor.attempt(number - 1) if number else self

    @abstractmethod
    def sample(self, batch: Batch) -> Summary:
        """Draw one batch."""

    @abstractmethod
    def assess(self, total: Summary) -> Assessment:
        """The estimates from all batches so far. Called after every round, so keep it quick."""

    def steer(self, total: Summary) -> list[float] | None:
        """What the next round's batches should know of the earlier ones, such as an allocation."""
        return None

    def conclude(self, total: Summary) -> Findings:
        """The final findings, with whatever is worked out only once."""
        return self.assess(total).findings


class ExactPlan(Plan):
    """For findings that need no sampling."""

    exact = True
    schedule = Schedule(batch=1, first=1)
    choice = "exact, with no sampling"

    def __init__(self, findings: Findings) -> None:
        self.known = findings

    def sample(self, batch: Batch) -> Summary:
        return Summary(0)

    def assess(self, total: Summary) -> Assessment:
        return Assessment(self.known, 0.0)


_watcher: ContextVar[Callable[[], bool]] = ContextVar("watcher", default=lambda: True)


def checkpoint() -> bool:
    """Call this between steps of tuning. It raises if the job is cancelled.

    It returns False once `max_seconds` have passed, when work that can be cut short should be.
    """
    return _watcher.get()()


@contextmanager
def watched_by(watcher: Callable[[], bool]) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def past_the_deadline() -> AbstractContextManager[None]:
    """For work that can be cancelled, but is never cut short."""
    watcher = _watcher.get()
    return watched_by(lambda: watcher() or True)
