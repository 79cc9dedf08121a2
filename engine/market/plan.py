"""From a market request to its plan: the book, its model, the method, and what is reported beside the tail."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.market import diagnostics
from engine.market.contributions import TailMoves, contributions
from engine.market.historical import historical
from engine.market.input_warnings import input_warnings
from engine.market.loss.build import LossByGroup, book_of, precision_of, price_ranges, problem_of, revaluation_of
from engine.market.loss.problem import Problem, Ranges
from engine.market.loss.revaluation import Revaluation
from engine.market.methods import auto
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.market.stress import stress
from engine.measures.curve import known_curve
from engine.measures.plan import KnownPlan, TailPlan
from engine.sampling.evaluations import add_evaluations, counted_apart, evaluations
from engine.sampling.plan import ExactPlan, Plan
from engine.spec import MarketRequest
from engine.spec.result import Findings, Notice

_SIDE_EFFORT = 0.2  # of auto's tuning, where its proposal is needed only for checks


class _Method(NamedTuple):
    plan: TailPlan
    problem: Problem  # with the full loss, if the ladder failed its check
    proposal: TunedProposal | None
    ladder_error: float | None
    warnings: list[Notice]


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
    model, measures = full.model, request.measures
    if problem.is_certain:
        curve = known_curve(measures, full(np.zeros((len(model.ids), 1))), np.ones(1), problem.support.size)
        method = _Method(KnownPlan(measures, request.simulation, curve), problem, None, None, [])
    else:
        method = _tuned(request, full, problem, attempt)
    plan, problem, proposal, ladder_error, warnings = method
    revaluation = "full" if problem.loss is full else "ladder"
    if measures.contributions:
        groups = LossByGroup(request, full, tabulated=revaluation == "ladder" and proposal is not None)
        plan.allocate_with(contributions(groups, len(model.ids), proposal))
    if measures.tail_moves:
        plan.allocate_with(TailMoves(problem.loss, model, proposal, plan.seed))
    plan.loss_error = (ladder_error or 0.0) if revaluation == "ladder" else 0.0
    warnings = [*known.warnings, *model.warnings, *warnings, *plan.known.warnings]
    plan.known = known.model_copy(update={"warnings": warnings})
    plan.run_fields, plan.tuning_samples = {"revaluation": revaluation, "ladder_error": ladder_error}, evaluations()
    plan.retune = counted_apart()(lambda: _plan(request, known, full, problem, attempt + 1))
    return plan


def _tuned(request: MarketRequest, full: Revaluation, problem: Problem, attempt: int) -> _Method:
    """The method that the request names, with the checks that `auto`'s pilot makes for any method."""
    book, model, measures = full.book, full.model, request.measures
    ordinary = price_ranges(model, np.arange(model.assets), 0 * model.spots, diagnostics.TRIPLES * model.spots)
    triples = diagnostics.may_triple(ordinary, problem.distribution.dof, measures.levels or [])
    is_auto, tabulated = request.simulation.method == "auto", problem.loss is problem.ladder
    estimates = is_auto or measures.contributions or measures.tail_moves
    if not (estimates or tabulated or triples or book.profiles):
        return _Method(_published(problem), problem, None, None, [])
    proposal = TunedProposal(problem, 1.0 if estimates else _SIDE_EFFORT, attempt)
    ladder_error, warnings = diagnostics.check_ladder(proposal, precision_of(request)) if tabulated else (None, [])
    if warnings:
        problem = proposal.problem = replace(problem, loss=full)
    plan = auto.plan(proposal) if is_auto else _published(problem)
    warnings += diagnostics.extrapolations(proposal, _profile_ranges(full)) if book.profiles else []
    warnings += diagnostics.extreme_moves(proposal, ordinary) if triples else []
    return _Method(plan, problem, proposal, ladder_error, warnings)


def _profile_ranges(full: Revaluation) -> Ranges:
    """Between the ends of each `pnl_ladder` position."""
    profiles = full.book.profiles
    low, high = np.array([profile.prices[[0, -1]] for profile in profiles]).T
    return price_ranges(full.model, full.book.assets[[profile.row for profile in profiles]], low, high)


def _published(problem: Problem) -> TailPlan:
    from engine.market.methods.published import tuned_plan  # SciPy's optimisers are slow to import

    return tuned_plan(problem)
