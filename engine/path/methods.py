"""Chooses how to answer a path request: exactly where that is possible, and otherwise by the method asked for."""

import math

import numpy as np

from engine.measures.estimates import exactly
from engine.path.brownian import BrownianSampler
from engine.path.draws import Sampler
from engine.path.entropy import minimum_entropy, no_drift
from engine.path.guide import Guide, build_guide
from engine.path.guided import GuidedSampler
from engine.path.plan import EventPlan, KnownPlan, PathPlan, Units
from engine.path.problem import BOTH, DONE, Problem, pose
from engine.path.processes import DIFFUSIONS, Diffusion
from engine.sampling.plan import Plan
from engine.spec import PathRequest
from engine.spec.common import Simulation
from engine.spec.path import verdict
from engine.spec.result import Estimate, Notice, PathEvent

# Below the first, by the guide, a probability is reported only as less than the second: its error's square would not
# fit in a double. The gap between them is many times the guide's error.
_NEGLIGIBLE, _NEGLIGIBLE_BOUND = 1e-140, 1e-120
_HIGH_VOL = 2.0


def prepare(request: PathRequest) -> Plan:
    diffusion = DIFFUSIONS[request.process.type](request.process)
    match verdict(request):
        case "certain":
            plan = _certain(diffusion, request)
        case "impossible":
            nothing = PathEvent(probability=exactly(0.0), terminal_mean=None, terminal_mean_square=None)
            plan = KnownPlan(nothing, "exact: the event cannot happen")
        case "negligible":
            plan = _negligible()
        case "in doubt":
            plan = plan_for(diffusion, request)
    if request.process.type == "gbm" and (vol := request.process.vol) > _HIGH_VOL:
        message = f"The vol is {vol:g}, which is {vol:.0%} a year. If you meant {vol:g}%, write {vol / 100:g}."
        plan.notices += (Notice(code="high_volatility", message=message),)
    return plan


def plan_for(diffusion: Diffusion, request: PathRequest) -> PathPlan:
    """The plan for the request's event and settings under any diffusion that can reach the levels."""
    event, years, simulation = request.event, request.horizon.years, request.simulation
    problem = pose(diffusion, years, event.max_above, event.min_below)
    if problem.pending == DONE and diffusion.has_moments:
        return _certain(diffusion, request)
    guide = build_guide(problem)
    if guide.log_chance < math.log(_NEGLIGIBLE):
        return _negligible()
    assert simulation.seed is not None
    sampler = _sampler(problem, guide, simulation, simulation.seed, to_horizon=not diffusion.has_moments)
    units = Units(diffusion, years, guide.log_chance)
    return EventPlan(sampler, units, problem.levels, simulation.seed, request.measures.confidence)


def _sampler(problem: Problem, guide: Guide, simulation: Simulation, seed: int, *, to_horizon: bool) -> Sampler:
    if simulation.method == "auto":
        return GuidedSampler(problem, guide, seed, to_horizon=to_horizon)
    if simulation.method == "crude" or problem.pending == DONE:
        return BrownianSampler(problem, no_drift(), guide.log_chance, "Brownian paths with the Poisson kernel")
    mixture = minimum_entropy(problem, piecewise=simulation.drift == "piecewise")
    orders = " for each order of the levels" if problem.pending == BOTH else ""
    choice = f"Brownian paths with the Poisson kernel and a {simulation.drift} minimum-entropy drift{orders}"
    return BrownianSampler(problem, mixture, guide.log_chance, choice)


def _certain(diffusion: Diffusion, request: PathRequest) -> PathPlan:
    with np.errstate(over="ignore"):
        moments = diffusion.moments(np.array([diffusion.start]), np.array([request.horizon.years]))
    mean, square = (exactly(float(moment[0])) for moment in moments[:2])
    event = PathEvent(probability=exactly(1.0), terminal_mean=mean, terminal_mean_square=square)
    return KnownPlan(event, "exact: the start has passed each level, or the drift is sure to")


def _negligible() -> PathPlan:
    probability = Estimate(value=0.0, std_error=0.0, ci=(0.0, _NEGLIGIBLE_BOUND))
    message = f"The event can happen, but its probability is below {_NEGLIGIBLE_BOUND:g}. Check the levels' units."
    return KnownPlan(
        PathEvent(probability=probability, terminal_mean=None, terminal_mean_square=None),
        "no paths: the event is too rare to estimate",
        Notice(code="event_not_reached", message=message),
    )
