"""The parts of a request that market, credit and path requests share."""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from engine.spec.base import Entries, Fault, Part

DEFAULT_LEVELS = (0.975, 0.99)
DEFAULT_RELATIVE_ERROR = 0.005
LONGEST_HORIZON = 100  # years, as for an expiry
LARGEST_SEED = 2**63 - 1

Approximation = Literal[
    "delta", "delta_gamma", "charm_speed", "modified_delta_gamma", "modified_charm_speed", "ladder", "full"
]
Stratify = Literal["none", "direction", "eigenvector", "radius", "approximation", "band", "floor"]
Allocation = Literal["proportional", "optimal", "adaptive"]
Objective = Literal["mean_squared", "mean_relative", "max_squared", "max_relative"]
MethodName = Literal[
    "auto",
    "crude",
    "control_variate",
    "shift",
    "twist",
    "cross_entropy",
    "improved_cross_entropy",
    "variance_minimization",
    "truncated",
    "conditional",
]


def _fraction(value: float) -> float:
    if 1 < value < 100:
        raise ValueError(f"{value:g} looks like a percentage: write it as the fraction {value / 100:g}.")
    if not 1e-6 <= value <= 1 - 1e-12:  # nearer to 1, a double keeps too few digits of the tail's probability
        raise ValueError("It must lie strictly between 0 and 1 (from 1e-6 to 1 - 1e-12), such as 0.99.")
    return value


Level = Annotated[
    float, AfterValidator(_fraction), Field(json_schema_extra={"exclusiveMinimum": 0, "exclusiveMaximum": 1})
]


class Horizon(Part):
    """How far ahead the loss is measured."""

    days: float = Field(ge=1e-6, le=36_600)
    days_per_year: float = Field(252, ge=1, le=366)

    @property
    def years(self) -> float:
        return self.days / self.days_per_year

    def faults(self) -> Iterator[Fault]:
        if self.years > LONGEST_HORIZON:
            yield Fault("/horizon/days", f"The horizon is {self.years:g} years; the most is {LONGEST_HORIZON}.")


class Confidence(Part):
    """The measures of a path request: only the intervals' confidence can be set."""

    confidence: Level = Field(0.95, description="The confidence of every interval.")


class Measures(Confidence):
    """What to estimate. With neither thresholds nor levels, the levels are 0.975 and 0.99."""

    thresholds: Entries[Annotated[float, Field(ge=-1e50, le=1e50)]] | None = Field(
        None, description="Losses x for P(L > x) and E[L | L > x]."
    )
    levels: Entries[Level] | None = Field(None, description="Levels for VaR and CVaR, such as 0.99.")
    contributions: bool = Field(False, description="Split each CVaR among the groups.")

    @property
    def asks_for_a_tail(self) -> bool:
        return bool(self.thresholds or self.levels)

    @property
    def asks_more(self) -> bool:
        """Whether there is something to report even with no thresholds or levels."""
        return False

    def model_post_init(self, context: object) -> None:
        if self.thresholds is None and self.levels is None and not self.asks_more:
            self.levels = list(DEFAULT_LEVELS)

    def faults(self) -> Iterator[Fault]:
        if not self.asks_for_a_tail and not self.asks_more:
            yield Fault("/measures", "Nothing is asked for: give a threshold or a level, or leave both lists out.")
        elif self.contributions and not self.levels:
            yield Fault("/measures/contributions", "Contributions split a CVaR: give at least one level.")


class Simulation(Part):
    """How to estimate, and when to stop. `GET /v1/methods` lists the settings that each method takes."""

    method: MethodName = "auto"
    seed: int | None = Field(None, ge=0, le=LARGEST_SEED, description="Drawn and reported when absent.")
    relative_error: float | None = Field(
        None, ge=1e-6, le=0.5, description="Run until every interval is within this share of its value (0.005)."
    )
    samples: int | None = Field(None, ge=1_000, le=10**12, description="Or evaluate the loss about this often.")
    max_seconds: float = Field(60, gt=0, description="Ends either budget early.")
    revaluation: Literal["ladder", "full"] | None = None
    approximation: Approximation | None = None
    stratify: Stratify | None = None
    strata: int | None = Field(None, ge=2, le=1_000, description="How many, per stratified variable.")
    strata_probabilities: Literal["exact", "estimated"] | None = None
    allocation: Allocation | None = None
    objective: Objective | None = None
    stages: int | None = Field(None, ge=1, le=2, description="Credit cross-entropy: tilt the defaults too (2) or not.")
    drift: Literal["constant", "piecewise"] | None = None

    def model_post_init(self, context: object) -> None:
        if self.samples is None and self.relative_error is None:
            self.relative_error = DEFAULT_RELATIVE_ERROR

    def faults(self) -> Iterator[Fault]:
        if self.samples is not None and self.relative_error is not None:
            yield Fault("/simulation/samples", "Give one budget: either samples or relative_error, not both.")


class BaseRequest(Part):
    label: str | None = Field(None, max_length=200, description="Your name for the job.")
    simulation: Simulation = Field(default_factory=Simulation)
    read: dict[str, Any] | None = Field(None, exclude=True, description="An import's summary, which is ignored.")


def numbered(names: list[str]) -> tuple[list[str], list[int]]:
    """The distinct names in the order of their first use, and each name's place among them."""
    places: dict[str, int] = {}
    numbers = [places.setdefault(name, len(places)) for name in names]
    return list(places), numbers


def repeated_ids(ids: Sequence[str | None], pointer_to: Callable[[int], str]) -> Iterator[Fault]:
    first: dict[str, int] = {}
    for i, name in enumerate(ids if any(ids) else ()):
        if name is not None and first.setdefault(name, i) != i:
            detail = f"The id {name!r} is already used at {pointer_to(first[name])}: rename one."
            yield Fault(f"{pointer_to(i)}/id", detail)
