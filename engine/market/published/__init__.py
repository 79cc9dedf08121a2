"""The market-risk methods of the papers, each a recipe: a way to choose a proposal, and a way to stratify it.

`tuning` surveys the loss and picks a guide (`guides`). `aims` turns that into a proposal, `layouts` and `band` cut it
into strata (`strata`, `rejection`, `two_phase`), and `sampler` runs the result, allocating draws by `errors`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from engine.market.problem import MarketProblem
from engine.market.published import aims, band, layouts
from engine.market.published.proposal import Proposal
from engine.market.published.sampler import PublishedPlan
from engine.market.published.strata import Strata
from engine.market.published.tuning import Tuning
from engine.measures.plan import TailPlan

__all__ = ["WARM_UP", "plan"]

_Stratifier = Callable[[Tuning, Proposal], Strata]


@dataclass(frozen=True)
class _Recipe:
    aim: Callable[[Tuning], Proposal]
    stratifier: _Stratifier | None = None  # where the method brings its own, whatever `stratify` says


_RECIPES = {
    "crude": _Recipe(aims.unchanged),
    "control_variate": _Recipe(aims.unchanged, layouts.controls),
    "shift": _Recipe(aims.shift),
    "twist": _Recipe(aims.twist),
    "cross_entropy": _Recipe(aims.cross_entropy),
    "improved_cross_entropy": _Recipe(aims.improved_cross_entropy),
    "variance_minimization": _Recipe(aims.variance_minimization),
    "truncated": _Recipe(aims.cross_entropy, band.truncated),
}

_STRATIFIERS: dict[str | None, _Stratifier] = {
    "none": layouts.whole,
    "direction": layouts.direction,
    "eigenvector": layouts.eigenvector,
    "radius": layouts.radius,
    "approximation": layouts.approximation,
    "band": band.band,
    "floor": band.floor,
}

WARM_UP: list[dict] = [
    {
        "kind": "market",
        "horizon": {"days": 1},
        "market": {"assets": [{"id": "A", "spot": 100, "vol": 0.2}]},
        "positions": [{"type": "stock", "asset": "A", "quantity": 1}],
        "simulation": {"method": "control_variate", "strata_probabilities": known, "samples": 1_000, "seed": 0},
    }
    for known in ("exact", "estimated")
]


def plan(problem: MarketProblem) -> TailPlan:
    """Tune the method that the request names."""
    simulation = problem.request.simulation
    recipe, tuning = _RECIPES[simulation.method], Tuning(problem)
    proposal = recipe.aim(tuning)
    stratifier = recipe.stratifier or _STRATIFIERS[simulation.stratify]
    return PublishedPlan(tuning, proposal, stratifier(tuning, proposal))
