"""Chooses how to answer a path request: exactly where that is possible, and otherwise by the method asked for."""

import math

import numpy as np

from engine.measures.estimates import exactly
from engine.path.brownian import BrownianSampler
from engine.path.draws import Sampler
from engine.path.entropy import minimum_entropy, no_drift
from engine.path.guide import Guide, build_guide
from engine.path.guided import GuidedSampler
from engine.path.plan import EventPlan, KnownPlan, Units
from engine.path.problem import BOTH, DONE, Problem, pose
from engine.path.processes import DIFFUSIONS, Diffusion
from engine.sampling.plan import Plan
from engine.spec import PathRequest
from engine.spec.common import Simulation
from engine.spec.result import Estimate, Notice, PathEvent

# Below the first, by the guide, a probability is reported only as less than the second: its error's square would not
# fit in a double. The gap between them is many times the guide's error.
_NEGLIGIBLE, _NEGLIGIBLE_BOUND = 1e-140, 1e-120


def prepare(request: PathRequest) -> Plan:
    diffusion = DIFFUSIONS[request.process.type](request.process)
    if request.process.vol > 0:
        return plan_for(diffusion, request)
    # Without noise the path is monotone, so its extremes are its ends.
    ends, event = (diffusion.start, _free_moments(diffusion, request)[0]), request.event
    above = event.max_above is None or max(ends) >= event.max_above
    below = event.min_below is None or min(ends) <= event.min_below
    reason = "exact: the process has no noise"
    return _certain(diffusion, request, reason) if above and below else _impossible(reason)


def plan_for(diffusion: Diffusion, request: PathRequest) -> Plan:
    """The plan for the request's event and settings under any diffusion."""
    event, years, simulation = request.event, request.horizon.years, request.simulation
    if event.min_below is not None and event.min_below <= diffusion.floor:
        return _impossible("exact: the process never gets that low")
    problem = pose(diffusion, years, event.max_above, event.min_below)
    if problem.pending == DONE and diffusion.has_moments:
        return _certain(diffusion, request, "exact: the start has already passed every level")
    if problem.out_of_reach or (guide := build_guide(problem)).log_chance < math.log(_NEGLIGIBLE):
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


def _free_moments(diffusion: Diffusion, request: PathRequest) -> list[float]:
    with np.errstate(over="ignore"):
        moments = diffusion.moments(np.array([diffusion.start]), np.array([request.horizon.years]))
    return [float(moment[0]) for moment in moments[:2]]


def _certain(diffusion: Diffusion, request: PathRequest, reason: str) -> Plan:
    mean, square = map(exactly, _free_moments(diffusion, request))
    return KnownPlan(PathEvent(probability=exactly(1.0), terminal_mean=mean, terminal_mean_square=square), reason)


def _impossible(reason: str) -> Plan:
    return KnownPlan(PathEvent(probability=exactly(0.0), terminal_mean=None, terminal_mean_square=None), reason)


def _negligible() -> Plan:
    probability = Estimate(value=0.0, std_error=0.0, ci=(0.0, _NEGLIGIBLE_BOUND))
    message = f"The event can happen, but its probability is below {_NEGLIGIBLE_BOUND:g}. Check the levels' units."
    return KnownPlan(
        PathEvent(probability=probability, terminal_mean=None, terminal_mean_square=None),
        "no paths: the event is too rare to estimate",
        Notice(code="event_not_reached", message=message),
    )
