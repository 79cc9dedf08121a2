"""The named methods: which models each serves, and which settings it takes."""

from collections.abc import Iterator
from typing import get_args

from pydantic import BaseModel, Field

from engine.spec.base import Fault
from engine.spec.common import Allocation, Approximation, Objective, Simulation

MARKET = ["normal", "student_t", "copula"]
CREDIT = ["gaussian_copula", "t_copula"]
PATH = ["cir", "ou", "gbm"]
BUDGET = {"method", "seed", "relative_error", "samples", "max_seconds"}


class Setting(BaseModel):
    values: list[str | int] | None = Field(description="What it may be; null for any whole number.")
    default: str | int | None = Field(description="Null where it depends on the other settings.")


class Method(BaseModel):
    name: str
    kind: str
    summary: str
    models: list[str]
    settings: dict[str, Setting] = Field(default_factory=dict)


def _one_of(*values: str | int) -> Setting:
    """A setting whose first value is its default."""
    return Setting(values=list(values), default=values[0])


def _market(name: str, summary: str, *stratify: str) -> Method:
    settings = {
        "revaluation": _one_of("full", "ladder"),
        "approximation": Setting(values=list(get_args(Approximation)), default="delta_gamma"),
        "stratify": _one_of("none", *stratify),
        "strata": Setting(values=None, default=None),
        "strata_probabilities": Setting(values=["exact", "estimated"], default=None),
        "allocation": _one_of(*get_args(Allocation)),
        "objective": Setting(values=list(get_args(Objective)), default="mean_relative"),
    }
    return Method(name=name, kind="market", summary=summary, models=MARKET, settings=settings)


METHODS = [
    Method(
        name="auto",
        kind="market",
        summary="Integrates along lines through a tilted distribution, with scrambled Sobol points.",
        models=MARKET,
        settings={"revaluation": _one_of("ladder", "full")},
    ),
    _market("crude", "Plain Monte Carlo, with or without strata."),
    Method(name="auto", kind="credit", summary="The fastest sound way for the book.", models=CREDIT),
    Method(name="crude", kind="credit", summary="Plain Monte Carlo.", models=CREDIT),
    Method(
        name="cross_entropy",
        kind="credit",
        summary="Scott's sequential tilts: the factors, then the defaults and their LGD.",
        models=CREDIT,
        settings={"stages": _one_of(2, 1)},
    ),
    Method(name="shift", kind="credit", summary="Glasserman and Li's factor shift and twist.", models=CREDIT),
    Method(
        name="conditional",
        kind="credit",
        summary="Chan and Kroese's conditional Monte Carlo, for fixed LGD.",
        models=["t_copula"],
    ),
    Method(name="auto", kind="path", summary="The fastest sound way for the process.", models=PATH),
    Method(name="crude", kind="path", summary="Scott's first stage: weighted Brownian paths.", models=PATH),
    Method(
        name="cross_entropy",
        kind="path",
        summary="Scott's two stages: weighted Brownian paths with the minimum-entropy drift.",
        models=PATH,
        settings={"drift": _one_of("piecewise", "constant")},
    ),
]


def settle(kind: str, model: str, simulation: Simulation) -> Iterator[Fault]:
    """Fill in the method's defaults, and yield what is wrong with its settings."""
    serving = {method.name: method for method in METHODS if method.kind == kind and model in method.models}
    if (method := serving.get(simulation.method)) is None:
        detail = f"{simulation.method} does not serve the {model} model. Use one of: {', '.join(serving)}."
        yield Fault("/simulation/method", detail)
        return
    for name in (name for name in Simulation.model_fields if name not in BUDGET):
        value, setting = getattr(simulation, name), method.settings.get(name)
        if value is None:
            setattr(simulation, name, setting and setting.default)
        elif setting is None:
            takers = ", ".join(other.name for other in serving.values() if name in other.settings)
            advice = f"Leave it out, or use one of: {takers}." if takers else "Leave it out."
            yield Fault(f"/simulation/{name}", f"The method {method.name} has no setting {name}. {advice}")
        elif setting.values is not None and value not in setting.values:
            choices = ", ".join(map(str, setting.values))
            yield Fault(f"/simulation/{name}", f"{value} does not suit {method.name}. Use one of: {choices}.")
