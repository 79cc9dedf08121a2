"""Market risk: books of stocks, options and fixed income under simulated and historical models, and stress."""

from dataclasses import replace

import numpy as np

from engine.market import diagnostics
from engine.market.contributions import TailMoves, contributions
from engine.market.historical import historical
from engine.market.input_warnings import input_warnings
from engine.market.loss.build import GroupLoss, book_of, precision_of, price_ranges, problem_of, revaluation_of
from engine.market.loss.problem import Problem
from engine.market.loss.revaluation import Revaluation
from engine.market.methods import auto
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.market.stress import stress
from engine.measures.curve import known_curve
from engine.measures.plan import KnownPlan, TailPlan
from engine.sampling.evaluations import add_evaluations, counted_apart, evaluations
from engine.sampling.plan import ExactPlan, Plan
from engine.spec import MarketRequest
from engine.spec.result import Findings

_SIDE_EFFORT = 0.2  # of auto's tuning, where its proposal is needed only for checks


def prepare(request: MarketRequest) -> Plan:
    with counted_apart():
        book, model, measures, known = book_of(request), request.model, request.measures, Findings()
        add_evaluations(1)  # today's value
        if measures.asks_for_a_tail and model.type == "historical":
            known = historical(request, model, book)
        known.present_value, known.currency = float(book.today.sum()), request.market.currency
        known.warnings[:0] = input_warnings(book, request.positions)
        if measures.scenarios:
            stress(request, book.data, known)
        if measures.asks_for_a_tail and model.type != "historical":
            full = revaluation_of(request, book)
            return _plan(request, known, full, problem_of(request, full), 0)
        plan = ExactPlan(known)
        plan.run_fields, plan.tuning_samples = {"revaluation": "full"}, evaluations()
        return plan


def _plan(request: MarketRequest, known: Findings, full: Revaluation, problem: Problem, attempt: int) -> TailPlan:
    book, model, support, ladder_error, proposal = full.book, full.model, problem.support, None, None
    warnings = [*known.warnings, *model.warnings]
    measures = request.measures
    plan: TailPlan
    if problem.distribution.axes == 0 or support.high - support.low <= problem.tie:
        curve = known_curve(measures, full(np.zeros((len(model.ids), 1))), np.ones(1), support.size)
        plan = KnownPlan(measures, request.simulation, curve)
    else:
        ends = (
            np.array([(book.assets[profile.row], *profile.prices[[0, -1]]) for profile in book.profiles])
            .reshape(-1, 3)
            .T
        )
        profiles = price_ranges(model, ends[0].astype(np.int64), ends[1], ends[2])
        ordinary = price_ranges(model, np.arange(model.assets), 0 * model.spots, diagnostics.TRIPLES * model.spots)
        triples = diagnostics.may_triple(ordinary, problem.distribution.dof, measures.levels or [])
        is_auto, tabulated = request.simulation.method == "auto", problem.loss is problem.ladder
        estimates = is_auto or measures.contributions or measures.tail_moves
        if estimates or tabulated or triples or book.profiles:
            proposal = TunedProposal(problem, 1.0 if estimates else _SIDE_EFFORT, attempt)
        if proposal and tabulated:
            ladder_error, found = diagnostics.check_ladder(proposal, precision_of(request))
            if found:
                warnings += found
                problem = proposal.problem = replace(problem, loss=full)
        plan = auto.plan(proposal) if proposal and is_auto else _published(problem)
        warnings += diagnostics.extrapolations(proposal, profiles) if proposal and book.profiles else []
        warnings += diagnostics.extreme_moves(proposal, ordinary) if proposal and triples else []
    revaluation = "full" if problem.loss is full else "ladder"
    if measures.contributions:
        groups = GroupLoss(request, full, tabulated=revaluation == "ladder" and proposal is not None)
        plan.allocate_with(contributions(groups, len(model.ids), proposal))
    if measures.tail_moves:
        plan.allocate_with(TailMoves(problem.loss, model, proposal, plan.seed))
    plan.loss_error = (ladder_error or 0.0) if revaluation == "ladder" else 0.0
    plan.known = known.model_copy(update={"warnings": [*warnings, *plan.known.warnings]})
    plan.run_fields, plan.tuning_samples = {"revaluation": revaluation, "ladder_error": ladder_error}, evaluations()
    plan.retune = counted_apart()(lambda: _plan(request, known, full, problem, attempt + 1))
    return plan


def _published(problem: Problem) -> TailPlan:
    from engine.market.methods.published import tuned_plan  # SciPy's optimisers are slow to import

    return tuned_plan(problem)


def _small_request(model: dict, samples: int) -> dict:
    terms = {"option": "put", "strike": 100, "expiry": 0.5, "quantity": -1}
    return {
        "kind": "market",
        "horizon": {"days": 10},
        "market": {
            "rate": 0.03,
            "assets": [{"id": name, "spot": 100, "vol": 0.3} for name in "ABC"],
            "correlation": 0.3,
        },
        "model": model,
        "positions": [{"type": "american", "asset": name, **terms} for name in "ABC"],
        "simulation": {"samples": samples, "seed": 0},
    }


def _with_factors(request: dict) -> dict:
    """Enough options for a surface, and a bond."""
    factors = [{"id": "iv", "type": "implied_vol", "vol": 0.1}, {"id": "r", "type": "rate", "vol": 0.001}]
    market = {
        "assets": [{"id": "A", "spot": 100, "vol": 0.3, "vol_factor": "iv"}],
        "curves": [{"id": "C", "tenors": [1], "zero_rates": [0.03], "factors": ["r"]}],
    }
    bond = {"type": "bond", "curve": "C", "coupon": 0.03, "maturity": 5, "quantity": 1}
    positions = [bond, *request["positions"][:1] * 10]
    return request | {"market": request["market"] | market | {"factors": factors}, "positions": positions}


_STOCK = {"type": "stock", "asset": "A", "quantity": 1}
_CONTROLLED = {"method": "control_variate", "samples": 1_000, "seed": 0}
WARM_UP = [
    _with_factors(_small_request({"type": "normal"}, 1_000)),
    _small_request({"type": "normal"}, 50_000),
    _small_request({"type": "copula", "dof": 5}, 50_000),
    *(
        _small_request({"type": "normal"}, 1_000)
        | {"positions": [_STOCK], "simulation": _CONTROLLED | {"strata_probabilities": known}}
        for known in ("exact", "estimated")
    ),
]
