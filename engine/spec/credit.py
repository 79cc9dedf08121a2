"""A credit request: obligors that default together through common factors."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from engine.spec.base import LARGEST_AMOUNT, Correlation, Entries, Fault, Name, Part
from engine.spec.common import BaseRequest, Measures, repeated_ids

MOST_FACTORS = 500

Share = Annotated[float, Field(ge=0, le=1)]
Loadings = Annotated[Entries[Correlation], Field(max_length=MOST_FACTORS)]

_LONGEST = 1 + 1e-6  # loadings of length one, written to six decimals, may come out this long
_MOST_LOADINGS = 10_000_000  # rows times factors: they are held as a dense matrix
_MOST_MEMBERS = 1_000_000  # obligors that are drawn one by one, whatever their row's count
_MOST_SHAPES = 10_000  # beta distributions, each of which is tabulated


class BetaLgd(Part):
    """A random loss given default, BetaInv(Φ(−W); a, b). Positive loadings make it rise when defaults do."""

    type: Literal["beta"]
    a: float = Field(ge=1e-2, le=1e4)
    b: float = Field(ge=1e-2, le=1e4)
    loadings: Loadings = Field(default_factory=list)
    correlation: Correlation = Field(0, description="Between the obligor's own noise in default and in LGD.")


class Obligor(Part):
    id: Name | None = None
    count: int = Field(1, ge=1, le=10**9, description="That many alike obligors, each with its own noise.")
    exposure: float = Field(ge=0, le=LARGEST_AMOUNT)
    pd: Share
    lgd: Share | BetaLgd
    loadings: Loadings = Field(description="One per factor; those left out at the end are zero.")
    group: Name | None = Field(None, description="The name under which its contribution is reported.")


class GaussianCopula(Part):
    type: Literal["gaussian_copula"] = "gaussian_copula"


class StudentCopula(Part):
    type: Literal["t_copula"]
    dof: float = Field(ge=1, le=1e6)


class CreditRequest(BaseRequest):
    """The tail of the default loss of a loan book."""

    kind: Literal["credit"]
    model: Annotated[GaussianCopula | StudentCopula, Field(discriminator="type")] = Field(
        default_factory=GaussianCopula
    )
    obligors: Entries[Obligor] = Field(min_length=1)
    measures: Measures = Field(default_factory=Measures)

    @property
    def model_type(self) -> str:
        return self.model.type

    @property
    def factors(self) -> int:
        return _factors_of(self.obligors)

    def group_of_each(self) -> list[str]:
        """The name under which each obligor row's contribution is reported."""
        return [obligor.group or obligor.id or f"obligor {i}" for i, obligor in enumerate(self.obligors)]

    def faults(self) -> Iterator[Fault]:
        yield from self.measures.faults()
        yield from obligor_faults("/obligors", self.obligors)
        if self.simulation.method == "conditional":
            yield from _conditional_faults(self.obligors)


def obligor_faults(pointer: str, obligors: list[Obligor]) -> Iterator[Fault]:
    fields = [obligor.__dict__ for obligor in obligors]  # twice as fast as attributes
    random = [(i, terms["lgd"]) for i, terms in enumerate(fields) if type(terms["lgd"]) is not float]
    yield from repeated_ids([terms["id"] for terms in fields], f"{pointer}/{{}}".format)
    for i, terms in enumerate(fields):
        if math.hypot(*terms["loadings"]) > _LONGEST:
            yield _too_long(f"{pointer}/{i}/loadings", terms["loadings"])
    for i, lgd in random:
        if math.hypot(*lgd.loadings) > _LONGEST:
            yield _too_long(f"{pointer}/{i}/lgd/loadings", lgd.loadings)
    rows = len(obligors)
    if rows * MOST_FACTORS > _MOST_LOADINGS and rows * (factors := _factors_of(obligors)) > _MOST_LOADINGS:
        yield Fault(
            pointer,
            f"{rows:,} rows on {factors} factors make {rows * factors:,} loadings, and the most is "
            f"{_MOST_LOADINGS:,}: use fewer factors, or merge alike rows with count.",
        )
    yield from _random_lgd_faults(pointer, [(fields[i]["count"], lgd) for i, lgd in random])


def _factors_of(obligors: list[Obligor]) -> int:
    random = [len(obligor.lgd.loadings) for obligor in obligors if not isinstance(obligor.lgd, float)]
    return max([0, *random, *(len(obligor.loadings) for obligor in obligors)])


def _too_long(pointer: str, loadings: list[float]) -> Fault:
    return Fault(
        pointer,
        f"The squares of the loadings add up to {math.hypot(*loadings) ** 2:.7g}. That is the share of variance that "
        "the factors explain, so it must be at most 1: scale the loadings down.",
    )


def _random_lgd_faults(pointer: str, rows: list[tuple[int, BetaLgd]]) -> Iterator[Fault]:
    """Given the count and the LGD of each row whose LGD is random."""
    if (members := sum(count for count, _ in rows)) > _MOST_MEMBERS:
        yield Fault(
            pointer,
            f"{members:,} obligors have a random LGD, and the most is {_MOST_MEMBERS:,}, since each default draws its "
            "own: give the smallest loans a fixed LGD.",
        )
    if (shapes := len({(lgd.a, lgd.b) for _, lgd in rows})) > _MOST_SHAPES:
        yield Fault(
            pointer,
            f"The LGDs have {shapes:,} different pairs of a and b, and the most is {_MOST_SHAPES:,}: round them.",
        )


def _conditional_faults(obligors: list[Obligor]) -> Iterator[Fault]:
    advice = "Use one of: auto, crude, cross_entropy, shift."
    if (row := next((i for i, obligor in enumerate(obligors) if isinstance(obligor.lgd, BetaLgd)), None)) is not None:
        yield Fault("/simulation/method", f"conditional needs fixed LGD, and /obligors/{row}/lgd is random. {advice}")
    elif (members := sum(obligor.count for obligor in obligors)) > _MOST_MEMBERS:
        detail = f"conditional draws every obligor: there are {members:,}, and the most is {_MOST_MEMBERS:,}. {advice}"
        yield Fault("/simulation/method", detail)
