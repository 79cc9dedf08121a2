"""The market-risk methods of the papers, each a recipe: a way to choose a proposal, and a way to stratify it.

`tuning` samples the loss and picks an approximation (`approximations`). `proposals` turns that into a proposal,
`stratification` and `band` cut it into strata (`strata`, `rejection`, `two_phase`), and `plan` runs the result,
allocating draws by `stratum_variances`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from engine.market.loss.problem import Problem
from engine.market.methods.published import band, proposals, stratification
from engine.market.methods.published.family import NormalGamma
from engine.market.methods.published.plan import PublishedPlan
from engine.market.methods.published.strata import Strata
from engine.market.methods.published.tuning import Tuning
from engine.measures.plan import TailPlan

_Stratifier = Callable[[Tuning, NormalGamma], Strata]


@dataclass(frozen=True)
class _Recipe:
    propose: Callable[[Tuning], NormalGamma]
    stratifier: _Stratifier | None = None  # where the method brings its own, whatever `stratify` says


_RECIPES = {
    "crude": _Recipe(proposals.unchanged),
    "control_variate": _Recipe(proposals.unchanged, stratification.controls),
    "shift": _Recipe(proposals.shift),
    "twist": _Recipe(proposals.twist),
    "cross_entropy": _Recipe(proposals.cross_entropy),
    "improved_cross_entropy": _Recipe(proposals.improved_cross_entropy),
    "variance_minimization": _Recipe(proposals.variance_minimization),
    "truncated": _Recipe(proposals.cross_entropy, band.truncated),
}

_STRATIFIERS: dict[str | None, _Stratifier] = {
    "none": stratification.whole,
    "direction": stratification.direction,
    "eigenvector": stratification.eigenvector,
    "radius": stratification.radius,
    "approximation": stratification.approximation,
    "band": band.band,
    "floor": band.floor,
}


def tuned_plan(problem: Problem) -> TailPlan:
    """Tune the method that the request names."""
    simulation = problem.simulation
    recipe, tuning = _RECIPES[simulation.method], Tuning(problem)
    proposal = recipe.propose(tuning)
    stratifier = recipe.stratifier or _STRATIFIERS[simulation.stratify]
    return PublishedPlan(tuning, proposal, stratifier(tuning, proposal))
