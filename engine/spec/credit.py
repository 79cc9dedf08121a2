"""A credit request: obligors that default together through common factors."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from engine.spec.base import LARGEST_AMOUNT, Correlation, Fault, Name, Part
from engine.spec.common import BaseRequest, Measures, repeated_ids

Share = Annotated[float, Field(ge=0, le=1)]
Loadings = Annotated[list[Correlation], Field(max_length=500)]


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
    loadings: Loadings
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
    obligors: list[Obligor] = Field(min_length=1)
    measures: Measures = Field(default_factory=Measures)

    @property
    def model_type(self) -> str:
        return self.model.type

    def group_of_each(self) -> list[str]:
        """The name under which each obligor row's contribution is reported."""
        return [obligor.group or obligor.id or f"obligor {i}" for i, obligor in enumerate(self.obligors)]

    def faults(self) -> Iterator[Fault]:
        yield from self.measures.faults()
        yield from repeated_ids("/obligors", [obligor.id for obligor in self.obligors])
