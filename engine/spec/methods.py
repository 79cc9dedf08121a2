"""The named methods: which models each serves, which settings it takes, and what the papers call it."""

from collections.abc import Iterator
from typing import get_args

from pydantic import BaseModel, Field

from engine.spec.base import Fault
from engine.spec.common import Allocation, Approximation, Objective, Simulation
from engine.spec.strata import DIRECT_STRATA, QUADRATIC, TAYLOR, settle_strata

ELLIPTICAL = ["normal", "student_t"]
MARKET = [*ELLIPTICAL, "copula"]
CREDIT = ["gaussian_copula", "t_copula"]
PATH = ["cir", "ou", "gbm"]
BUDGET = {"method", "seed", "relative_error", "samples", "max_seconds"}

_GHS = "Glasserman, Heidelberger and Shahabuddin 1999"
_PUPASHENKO = "Pupashenko 2014"
_HOERMANN = "Hörmann and Başoğlu 2014"
_NGUYEN = "Nguyen 2021"
_SCOTT = "Scott 2015"


class Setting(BaseModel):
    values: list[str | int] | None = Field(description="What it may be; null for any whole number.")
    default: str | int | None = Field(description="Null where it depends on the other settings.")


class PaperName(BaseModel):
    name: str = Field(description="What the paper calls it.")
    source: str
    settings: dict[str, str | int] = Field(description="What to send under `simulation`, beside the method.")


class Method(BaseModel):
    name: str
    kind: str
    summary: str
    models: list[str]
    settings: dict[str, Setting] = Field(default_factory=dict)
    papers: list[PaperName] = Field(default_factory=list)


def _one_of(*values: str | int) -> Setting:
    """A setting whose first value is its default."""
    return Setting(values=list(values), default=values[0])


def _paper(name: str, source: str, **settings: str | int) -> PaperName:
    return PaperName(name=name, source=source, settings=settings)


def _market(
    name: str,
    summary: str,
    papers: list[PaperName],
    *,
    approximations: tuple[str, ...] = get_args(Approximation),
    stratify: tuple[str, ...] = (*DIRECT_STRATA, "approximation", "band", "floor"),
    models: list[str] = MARKET,
) -> Method:
    settings = {
        "revaluation": _one_of("full", "ladder"),
        "approximation": Setting(values=list(approximations), default="delta_gamma"),
        "stratify": _one_of("none", *stratify),
        "strata_probabilities": Setting(values=["exact", "estimated"], default=None),
    }
    if set(stratify) - {"band", "floor"}:
        settings["strata"] = Setting(values=None, default=None)
    if stratify:
        settings["allocation"] = _one_of(*get_args(Allocation))
        settings["objective"] = Setting(values=list(get_args(Objective)), default="mean_relative")
    return Method(name=name, kind="market", summary=summary, models=models, settings=settings, papers=papers)


def _cross_entropy_names(stem: str) -> list[PaperName]:
    return [
        _paper(f"A{stem}", _PUPASHENKO),
        _paper(f"F{stem}", _PUPASHENKO, approximation="full"),
        _paper(f"A{stem}SI", _PUPASHENKO, stratify="band", strata_probabilities="exact"),
        _paper(f"A{stem}S", _PUPASHENKO, stratify="band", strata_probabilities="estimated"),
        _paper(f"A{stem}SI without z", _PUPASHENKO, stratify="floor", strata_probabilities="exact"),
    ]


_MARKET_METHODS = [
    Method(
        name="auto",
        kind="market",
        summary="Integrates along lines through a tilted distribution, with scrambled Sobol points.",
        models=[*MARKET, "historical"],
        settings={"revaluation": _one_of("ladder", "full")},
    ),
    _market(
        "crude",
        "Plain Monte Carlo, with or without strata.",
        [_paper("stratification alone", _GHS, stratify="approximation", allocation="optimal")],
    ),
    _market(
        "control_variate",
        "Plain Monte Carlo, reweighted so that the approximation's tail probabilities come out right.",
        [
            _paper("δ-Γ CV", _GHS),
            _paper("δ CV", _GHS, approximation="delta"),
            _paper("weighted Monte Carlo", _NGUYEN),
        ],
        approximations=(*TAYLOR, "ladder"),
        stratify=(),
    ),
    _market(
        "shift",
        "Moves the mean to the likeliest large loss, and under a t model scales the mixing variable.",
        [
            _paper("δ-IS", _GHS, approximation="delta"),
            _paper("δ-IS-Strat", _GHS, approximation="delta", stratify="direction"),
            _paper("t-copula IS", _HOERMANN),
            _paper("SIS", _HOERMANN, stratify="direction", allocation="adaptive"),
        ],
        stratify=(*DIRECT_STRATA, "approximation"),
    ),
    _market(
        "twist",
        "Exponential twisting of a quadratic approximation.",
        [
            _paper("IS", _GHS),
            _paper("ISS-Lin", _GHS, stratify="eigenvector"),
            _paper("ISS-Rad", _GHS, stratify="radius"),
            _paper("ISS-Q", _GHS, stratify="approximation"),
            _paper("IS", _PUPASHENKO),
            _paper("ISS", _PUPASHENKO, stratify="approximation"),
            _paper("IS-ET", _NGUYEN),
            _paper("SS-ET", _NGUYEN, stratify="approximation"),
        ],
        approximations=QUADRATIC,
        models=ELLIPTICAL,
    ),
    _market(
        "cross_entropy",
        "Fits the sampling distribution to the approximation's tail, level by level.",
        _cross_entropy_names("CE"),
    ),
    _market(
        "improved_cross_entropy",
        "Fits it to draws from that tail made by Markov chains.",
        _cross_entropy_names("ICE"),
    ),
    _market(
        "variance_minimization",
        "Fits it by minimising the estimator's variance on that tail.",
        [_paper("VM", _PUPASHENKO)],
    ),
    _market(
        "truncated",
        "Samples a fitted distribution cut off below a level of the approximation, and a little below it.",
        [
            _paper("AOISI", _PUPASHENKO, strata_probabilities="exact"),
            _paper("AOIS", _PUPASHENKO, strata_probabilities="estimated"),
            _paper("AOISSI", _PUPASHENKO, stratify="band", strata_probabilities="exact"),
            _paper("AOISS", _PUPASHENKO, stratify="band", strata_probabilities="estimated"),
        ],
        approximations=(*TAYLOR, "ladder"),
        stratify=("band",),
    ),
]

METHODS = [
    *_MARKET_METHODS,
    Method(name="auto", kind="credit", summary="The fastest sound way for the book.", models=CREDIT),
    Method(name="crude", kind="credit", summary="Plain Monte Carlo.", models=CREDIT),
    Method(
        name="cross_entropy",
        kind="credit",
        summary="Scott's sequential tilts: the factors, then the defaults and their LGD.",
        models=CREDIT,
        settings={"stages": _one_of(2, 1)},
        papers=[_paper("sequential tilts", _SCOTT, stages=2), _paper("factors tilted alone", _SCOTT, stages=1)],
    ),
    Method(
        name="shift",
        kind="credit",
        summary="Glasserman and Li's factor shift and twist.",
        models=CREDIT,
        papers=[_paper("Glasserman and Li", _SCOTT)],
    ),
    Method(
        name="conditional",
        kind="credit",
        summary="Chan and Kroese's conditional Monte Carlo, for fixed LGD.",
        models=["t_copula"],
        papers=[_paper("Chan and Kroese", _SCOTT)],
    ),
    Method(name="auto", kind="path", summary="The fastest sound way for the process.", models=PATH),
    Method(
        name="crude",
        kind="path",
        summary="Scott's first stage: weighted Brownian paths.",
        models=PATH,
        papers=[_paper("first stage", _SCOTT)],
    ),
    Method(
        name="cross_entropy",
        kind="path",
        summary="Scott's two stages: weighted Brownian paths with the minimum-entropy drift.",
        models=PATH,
        settings={"drift": _one_of("piecewise", "constant")},
        papers=[_paper("both stages", _SCOTT)],
    ),
    Method(name="auto", kind="backtest", summary="Fits and forecasts each day.", models=[*MARKET, "historical"]),
    Method(name="auto", kind="what_if", summary="Reprices each trade on the book's scenarios.", models=["job's"]),
]


def settle(kind: str, model: str, simulation: Simulation, *, has_dof: bool = True) -> Iterator[Fault]:
    """Fill in the method's defaults, and yield what is wrong with its settings.

    `has_dof` tells a market book's t copula from its Gaussian one.
    """
    serving = {method.name: method for method in METHODS if method.kind == kind and model in method.models}
    if (method := serving.get(simulation.method)) is None:
        detail = f"{simulation.method} does not serve the {model} model. Use one of: {', '.join(serving)}."
        yield Fault("/simulation/method", detail)
    elif faults := list(_settle_each(method, list(serving.values()), simulation)):
        yield from faults
    elif "stratify" in method.settings:
        yield from settle_strata(model, simulation, mixed=model != "normal" and has_dof)


def _settle_each(method: Method, serving: list[Method], simulation: Simulation) -> Iterator[Fault]:
    for name in (name for name in Simulation.model_fields if name not in BUDGET):
        value, setting = getattr(simulation, name), method.settings.get(name)
        if value is None:
            setattr(simulation, name, setting and setting.default)
        elif not _takes(method, name, value):
            takers = ", ".join(other.name for other in serving if _takes(other, name, value))
            if setting is None:
                detail = f"The method {method.name} has no setting {name}. Leave it out"
            else:
                detail = f"{value} does not suit {method.name}. Use one of: {', '.join(map(str, setting.values or []))}"
            yield Fault(f"/simulation/{name}", detail + (f"; or one of the methods {takers}." if takers else "."))


def _takes(method: Method, name: str, value: str | int) -> bool:
    setting = method.settings.get(name)
    return setting is not None and (setting.values is None or value in setting.values)
