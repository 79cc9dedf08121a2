"""Chooses how to answer a path request: exactly where that is possible, and otherwise by the method asked for."""

import math

import numpy as np

from engine.measures.estimates import NEGLIGIBLE, NEGLIGIBLE_BOUND, exactly, negligible
from engine.path.brownian import BrownianSampler
from engine.path.conditioned import ConditionedSampler
from engine.path.h_transform import HTransform, solve_h_transform
from engine.path.minimum_entropy import NO_DRIFT, minimum_entropy_drift
from engine.path.passage import BOTH, DONE, PassageProblem, passage_problem
from engine.path.plan import EventPlan, KnownPlan, PathPlan, Scaling, without_moments
from engine.path.processes import DIFFUSIONS, Diffusion
from engine.path.sampler import PathSampler
from engine.sampling.plan import Plan
from engine.spec import PathRequest
from engine.spec.common import Simulation
from engine.spec.path import verdict
from engine.spec.positions import HIGH_VOL
from engine.spec.result import Notice, PathEvent


def prepare(request: PathRequest) -> Plan:
    diffusion = DIFFUSIONS[request.process.type](request.process)
    match verdict(request):
        case "certain":
            plan = _certain(diffusion, request)
        case "impossible":
            plan = KnownPlan(without_moments(exactly(0.0)), "exact: the event cannot happen")
        case "negligible":
            plan = _negligible()
        case "in doubt":
            plan = plan_for(diffusion, request)
    if request.process.type == "gbm" and (vol := request.process.vol) > HIGH_VOL:
        message = f"The vol is {vol:g}, which is {vol:.0%} a year. If you meant {vol:g}%, write {vol / 100:g}."
        plan.notices += (Notice(code="high_volatility", message=message),)
    return plan


def plan_for(diffusion: Diffusion, request: PathRequest) -> PathPlan:
    """The plan for the request's event and settings under any diffusion that can reach the levels."""
    years, simulation = request.horizon.years, request.simulation
    problem = passage_problem(diffusion, years, request.event)
    if problem.pending == DONE and diffusion.has_moments:
        return _certain(diffusion, request)
    h = solve_h_transform(problem)
    if h.log_chance < math.log(NEGLIGIBLE):
        return _negligible()
    assert simulation.seed is not None
    sampler = _sampler(problem, h, simulation, simulation.seed, not diffusion.has_moments)
    scaling = Scaling(diffusion, years, h.log_chance)
    return EventPlan(sampler, scaling, problem.levels, simulation.seed, request.measures.confidence)


def _sampler(
    problem: PassageProblem, h: HTransform, simulation: Simulation, seed: int, to_horizon: bool
) -> PathSampler:
    if simulation.method == "auto":
        return ConditionedSampler(problem, h, seed, to_horizon=to_horizon)
    if simulation.method == "crude" or problem.pending == DONE:
        return BrownianSampler(problem, NO_DRIFT, h.log_chance, "Brownian paths with the Poisson kernel")
    mixture = minimum_entropy_drift(problem, piecewise=simulation.drift == "piecewise")
    orders = " for each order of the levels" if problem.pending == BOTH else ""
    choice = f"Brownian paths with the Poisson kernel and a {simulation.drift} minimum-entropy drift{orders}"
    return BrownianSampler(problem, mixture, h.log_chance, choice)


def _certain(diffusion: Diffusion, request: PathRequest) -> PathPlan:
    with np.errstate(over="ignore"):
        moments = diffusion.moments(np.array([diffusion.start]), np.array([request.horizon.years]))
    mean, square = (exactly(float(moment[0])) for moment in moments[:2])
    event = PathEvent(probability=exactly(1.0), terminal_mean=mean, terminal_mean_square=square)
    return KnownPlan(event, "exact: the start has passed each level, or the drift is sure to")


def _negligible() -> PathPlan:
    message = f"The event can happen, but its probability is below {NEGLIGIBLE_BOUND:g}. Check the levels' units."
    notice = Notice(code="event_not_reached", message=message)
    return KnownPlan(without_moments(negligible()), "no paths: the event is too rare to estimate", notice)
