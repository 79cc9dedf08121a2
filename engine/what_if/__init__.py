"""What a trade does to a book's VaR and CVaR.

Scenarios are kept from the book, and only the trade is priced on them, so the book's noise cancels from the change.
A trade that they cannot measure well enough gets a run of its own, together with the book.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from importlib import import_module

from engine.measures.estimates import difference, relative_width, total
from engine.sampling.evaluations import counted_apart, evaluations
from engine.sampling.loop import Clock
from engine.sampling.plan import ExactPlan, Plan, past_the_deadline
from engine.sampling.streams import what_if_seed
from engine.spec import CreditRequest, Estimate, Fault, InvalidRequest, MarketRequest, Result, WhatIfRequest
from engine.spec.common import DEFAULT_RELATIVE_ERROR, Simulation
from engine.spec.result import Findings, Notice, Risk, TradeResult, TradeRisk, some_of
from engine.spec.what_if import Trade
from engine.what_if.kept import UNMEASURED, Comparison, Effect, Kept

_FAR_BETTER = 2.0  # a ratio of standard errors
_PRICING_SHARE = 0.1  # of the progress shown, for the pass over the kept scenarios


class Base:
    """A job that has succeeded, with the scenarios that a what-if's `seed` keeps of it. Threads may share one."""

    def __init__(self, request: MarketRequest | CreditRequest, result: Result, seed: int) -> None:
        assert request.simulation.seed is not None
        self.risks, self.currency, self.warnings = result.risk or [], result.currency, {w.code for w in result.warnings}
        measures = type(request.measures)(levels=request.measures.levels, confidence=request.measures.confidence)
        simulation = Simulation(seed=what_if_seed(request.simulation.seed, seed))
        if request.kind == "market" and request.model_type != "historical":
            simulation.revaluation = (
                "full" if result.run.ladder_error and result.run.revaluation == "full" else "ladder"
            )
        self.request = request.model_copy(update={"measures": measures, "simulation": simulation})

    @cached_property
    def kept(self) -> tuple[Kept | None, int]:
        """With the evaluations that they took. A book whose loss is certain has none."""
        module = "historical" if self.request.model_type == "historical" else self.request.kind
        with past_the_deadline(), counted_apart():  # or later answers would depend on which worker gave them
            return import_module(f"engine.what_if.{module}").keep(self.request), evaluations()

    def with_trade(self, trade: Trade, relative_error: float, max_seconds: float) -> MarketRequest | CreditRequest:
        name, budget = "positions" if trade.positions else "obligors", {"relative_error": relative_error}
        simulation = self.request.simulation.model_copy(update=budget | {"max_seconds": max_seconds})
        rows = getattr(self.request, name) + getattr(trade, name)
        return self.request.model_copy(update={name: rows, "simulation": simulation})


def answer(request: WhatIfRequest, base: Base | None, clock: Clock, run: Callable[..., Result]) -> Plan:
    """`run` is `engine.run`."""
    if base is None:
        detail = "A what-if names a job of a service: post it there, or use tailgauge run with --what-if."
        raise InvalidRequest([Fault("/job", detail)])
    (kept, samples), trades, simulation = base.kept, request.trades, request.simulation
    precision, found = simulation.relative_error or DEFAULT_RELATIVE_ERROR, list[Comparison]()
    for i, trade in enumerate(trades):
        if not clock.tick(_PRICING_SHARE * i / len(trades)) and i:
            raise _out_of_time(i, len(trades))
        found.append(kept.compare(trade) if kept else UNMEASURED)

    large = [i for i, each in enumerate(found) if not (kept and (kept.exact or _is_precise(each, precision)))]
    unfinished = []
    for done, i in enumerate(large):
        if clock.tick(_PRICING_SHARE + (1 - _PRICING_SHARE) * done / len(large)) or not done:
            own = base.with_trade(trades[i], precision, max(simulation.max_seconds - clock.seconds, 1e-3))
            result = run(own, on_progress=lambda _: clock.tick())
            found[i], samples = _with_own_run(found[i], result), samples + result.run.samples
        elif found[i].trusted:
            unfinished.append(i)
        else:
            raise _out_of_time(len(trades) - len(large) + done, len(trades))

    message = "There was no time for a run of its own, so its intervals are wider than you asked: raise max_seconds."
    for i in unfinished:
        found[i].warnings.append(Notice(code="precision_not_reached", message=message))
    results = [
        TradeResult(label=trade.label, risk=list(map(_risk, base.risks, each.effects)))
        for trade, each in zip(trades, found, strict=True)
    ]
    plan = ExactPlan(Findings(trades=results, currency=base.currency, warnings=list(_warnings(base, trades, found))))
    plan.tuning_samples, plan.run_fields = samples, {"confidence": base.request.measures.confidence}
    plan.choice = f"{len(trades) - len(large):,} on the scenarios kept from the book, {len(large):,} run with the book"
    return plan


def _out_of_time(done: int, count: int) -> InvalidRequest:
    detail = f"Time ran out after {done:,} of {count:,} trades: raise max_seconds, or send fewer."
    return InvalidRequest([Fault("/simulation/max_seconds", detail)])


def _is_precise(found: Comparison, precision: float) -> bool:
    """Whether a run of its own would do no better."""
    effects = (effect for pair in found.effects for effect in pair)
    return found.trusted and all(
        min(relative_width(each.after), relative_width(each.change, abs(each.after.value))) <= precision
        for each in effects
        if each.change
    )


def _with_own_run(found: Comparison, result: Result) -> Comparison:
    """A change from the kept scenarios still stands where it is the more precise."""
    effects = []
    for k, risk in enumerate(result.risk or []):
        of_var, of_cvar = (each.change for each in found.effects[k]) if found.trusted else (None, None)
        effects.append((Effect(risk.var, of_var), Effect(risk.cvar, of_cvar)))
    return Comparison(effects, result.warnings, trusted=True)


def _risk(before: Risk, effects: tuple[Effect, Effect]) -> TradeRisk:
    (var, var_change), (cvar, cvar_change) = map(_anchored, (before.var, before.cvar), effects)
    return TradeRisk(level=before.level, var=var, cvar=cvar, var_change=var_change, cvar_change=cvar_change)


def _anchored(before: Estimate, effect: Effect) -> tuple[Estimate, Estimate]:
    """The measure after the trade and its change, which differ by the job's own figure.

    One of the two is reported as it is, and the other follows from it. That is the change, unless the measure itself is
    known far better, as after a hedge that leaves little.
    """
    if effect.exact and effect.change:
        return effect.after, effect.change
    implied = difference(effect.after, before)
    if effect.change and effect.change.std_error <= min(implied.std_error, _FAR_BETTER * effect.after.std_error):
        return total(before, effect.change), effect.change
    return effect.after, implied


def _warnings(base: Base, trades: list[Trade], found: list[Comparison]) -> Iterator[Notice]:
    """One for each code that the job itself did not give, in the words of the first trade that has it."""
    by_code: dict[str, tuple[str, list[str]]] = {}
    for i, (trade, each) in enumerate(zip(trades, found, strict=True)):
        for warning in each.warnings:
            if warning.code not in base.warnings or warning.code == "precision_not_reached":
                by_code.setdefault(warning.code, (warning.message, []))[1].append(trade.label or f"trade {i}")
    for code, (message, names) in by_code.items():
        yield Notice(code=code, message=f"With {some_of(list(dict.fromkeys(names)))}: {message}")
