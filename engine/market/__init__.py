"""Market risk: books of stocks and options under normal, Student-t and copula models."""

import numpy as np

from engine.market.problem import MarketProblem
from engine.measures.curve import known_curve
from engine.measures.plan import KnownPlan, TailPlan
from engine.spec import MarketRequest

WARM_UP: list[dict] = []


def prepare(request: MarketRequest) -> TailPlan:
    from engine.market import published

    problem = MarketProblem(request)
    if problem.factors == 0 or problem.high - problem.low <= 1e-12 * problem.size:
        loss = problem.full_loss(np.zeros((1, problem.factors)))
        return KnownPlan(request, known_curve(request.measures, loss, np.ones(1), problem.size))
    return published.plan(problem)
