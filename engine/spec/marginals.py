"""The distribution of one asset's shock under the copula model."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from engine.spec.base import Part

VarianceDof = Annotated[float, Field(gt=2, le=1e6, description="Degrees of freedom, above 2.")]


class NormalMarginal(Part):
    type: Literal["normal"]


class StudentMarginal(Part):
    type: Literal["student_t"]
    dof: VarianceDof


class HyperbolicMarginal(Part):
    """The generalized hyperbolic distribution in its (λ, α, β, δ, μ) form."""

    type: Literal["generalized_hyperbolic"]
    lambda_: float = Field(alias="lambda", ge=-50, le=50)
    alpha: float = Field(ge=1e-6, le=1e6)
    beta: float = Field(ge=-1e6, le=1e6)
    delta: float = Field(ge=1e-9, le=1e6)
    mu: float = Field(ge=-1e6, le=1e6)

    @model_validator(mode="after")
    def _has_a_variance(self) -> Self:
        if abs(self.beta) >= self.alpha:
            raise ValueError("beta must be smaller than alpha in absolute value.")
        return self


Marginal = Annotated[NormalMarginal | StudentMarginal | HyperbolicMarginal, Field(discriminator="type")]
