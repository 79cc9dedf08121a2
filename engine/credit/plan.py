"""Joins a credit method to the shared loop and measures."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from engine.credit.book import Ledger, LoanBook, lattice_step, read_book
from engine.credit.contributions import DefaultAllocation, LineAllocation, certain_by_group
from engine.credit.controls import DefaultControls
from engine.credit.expected_loss import expected_loss
from engine.credit.lines import LineSampler
from engine.credit.methods import METHODS, crude, scenarios
from engine.credit.own_noise import OwnNoise, independent
from engine.credit.proposal import independent_draws
from engine.credit.scenarios import ScenarioSampler
from engine.credit.targets import one_default_short
from engine.credit.tuning import Design, Tuner
from engine.importance.plan import SobolPlan, replicated_schedule
from engine.kernels.jit import Floats
from engine.measures.accumulators import accumulate_replicates, accumulate_scenarios
from engine.measures.contributions import Allocation, RegressionAllocation
from engine.measures.curve import known_curve
from engine.measures.estimates import NEGLIGIBLE, NEGLIGIBLE_BOUND, negligible
from engine.measures.grid import LossGrid, Support
from engine.measures.plan import KnownPlan
from engine.sampling.plan import Batch, Plan, Summary
from engine.sampling.sobol import REPLICATES
from engine.sampling.streams import batch_stream, noise_stream
from engine.spec.credit import CreditRequest
from engine.spec.result import Findings, Notice

_WITHOUT_SOBOL = 4  # times as many draws in the first round
_PATIENCE, _PATIENT_SECONDS = 16.0, 3.0  # auto starts again after this many times its pilot's forecast, and this long


class CreditPlan(SobolPlan):
    def __init__(self, request: CreditRequest, grid: LossGrid, design: Design, tuner: Tuner) -> None:
        needs, dimensions = design.sampler.needs, design.proposal.mixture.dimensions
        first = needs.first_round * (1 if design.sobol else _WITHOUT_SOBOL)
        schedule = replicated_schedule(design.seconds, first)
        super().__init__((request.measures, request.simulation), grid, schedule, dimensions, tuner.attempt)
        self._design, self.choice = design, design.description
        self._replicated = design.sobol or needs.replicates
        self._controls = None
        if isinstance(design.sampler, ScenarioSampler) and (summed := design.sampler.convolution):
            pilot = replace(tuner.pilot, losses=self._totals(tuner.pilot.losses))
            self._controls = DefaultControls(tuner.book, summed.rows, grid, pilot, tuner.pilot_log_weights)

    def _totals(self, losses: Floats) -> Floats:
        """With what is lost for certain. However small a default's loss, it must not pass for rounding error."""
        return self.grid.support.low + np.maximum(losses, np.sign(losses) * 2 * self.grid.slack).ravel()

    def sample(self, batch: Batch) -> Summary:
        rng, grid, design = batch_stream(self.seed, batch.index), self.grid, self._design
        if design.sobol:
            first, each = batch.start // self.replicates, batch.size // self.replicates
            draws = design.proposal.draw(self.uniforms(batch))
            noise = OwnNoise(partial(noise_stream, self.seed, batch.attempt), first, each)
        else:
            draws, noise = independent_draws(design.proposal, rng, batch.size), independent(rng)
        losses, weights = design.sampler.sample(draws, rng, noise)
        if not self._replicated:
            return accumulate_scenarios(grid, self._totals(losses), weights.ravel())
        summary = accumulate_replicates(grid, self._totals(losses), weights.ravel(), self.replicates)
        if self._controls:
            summary.sums["replicates"] -= self._controls.correction(draws.points, draws.log_weights, self.replicates)
        return replace(summary, samples=batch.size, sums=summary.sums | {"draws": np.array([float(batch.size)])})

    def conclude(self, total: Summary) -> Findings:
        findings = super().conclude(total)
        _bound_negligible(findings)
        return findings


def _bound_negligible(findings: Findings) -> None:
    tails = [tail for tail in findings.tail or [] if 0 < tail.probability.value < NEGLIGIBLE]
    for tail in tails:
        tail.probability = negligible()
        tail.conditional_excess = None
    if tails:
        message = (
            f"A loss above {min(tail.threshold for tail in tails):.10g} can happen, but its probability is below "
            f"{NEGLIGIBLE_BOUND:g}, too small to estimate. Check the threshold's units."
        )
        findings.warnings.append(Notice(code="threshold_not_reached", message=message))
    if findings.curve:
        findings.curve = [point for point in findings.curve if point.probability >= NEGLIGIBLE]


def prepare(request: CreditRequest) -> Plan:
    ledger = read_book(request)
    book, certain = ledger.book, math.fsum(ledger.certain.tolist())
    if book is None or (request.simulation.method == "auto" and book.lgd is None and book.count.sum() == 1):
        return _known_plan(request, ledger, certain)
    mean = certain + expected_loss(book)  # first, since tuning can be cut short at the deadline and this cannot
    return _tuned_plan(request, ledger, book, certain, mean, 0)


def _tuned_plan(
    request: CreditRequest, ledger: Ledger, book: LoanBook, certain: float, mean: float, attempt: int
) -> Plan:
    tuner, simulation = Tuner(request, book, certain, attempt), request.simulation
    design = (METHODS[simulation.method] if tuner.targets else crude)(tuner)
    plan = CreditPlan(request, _grid(request, tuner, certain), design, tuner)
    if simulation.method == "auto" and simulation.relative_error and tuner.targets and not attempt:
        terms = tuner.pilot.terms(tuner.losses)[..., 0]
        variance = np.max(terms.var(axis=0) / np.maximum(terms.mean(axis=0), 1e-150) ** 2)
        forecast = variance / simulation.relative_error**2
        plan.patience = max(_PATIENCE * forecast, _PATIENT_SECONDS / design.seconds)
        plan.retune = lambda: _tuned_plan(request, ledger, book, certain, mean, 1)
    if request.measures.contributions:
        plan.allocate_with(_allocation(request, ledger, design, tuner))
    plan.tuning_samples, plan.known.expected_loss = tuner.samples, mean
    return plan


def _allocation(request: CreditRequest, ledger: Ledger, design: Design, tuner: Tuner) -> Allocation:
    proposal, sampler, method = design.proposal, design.sampler, request.simulation.method
    if method == "auto" and isinstance(sampler, LineSampler) and sampler.book.lgd is None:
        if (along_lines := LineAllocation(request, ledger, proposal, sampler)).suits:
            return along_lines
    elif method == "crude" and isinstance(sampler, ScenarioSampler):
        return DefaultAllocation(request, ledger, proposal, sampler)
    # The papers' tilts slight a minor way to the tail, which is little of the total but all of a small share.
    short = one_default_short(tuner.book, tuner.bound, tuner.targets)
    return DefaultAllocation(request, ledger, *scenarios(tuner, short))


def _known_plan(request: CreditRequest, ledger: Ledger, certain: float) -> Plan:
    """With at most one obligor in doubt there are at most two outcomes, so even a PD of 1 − level is decided."""
    size, pd = (0.0, 0.0) if ledger.book is None else (float(ledger.book.size[0]), float(ledger.book.pd[0]))
    losses, chances = certain + np.array([0.0, size]), np.array([1 - pd, pd])
    distinct, each = np.unique(losses, return_inverse=True)
    curve = known_curve(request.measures, distinct, np.bincount(each, chances).astype(float))
    plan = KnownPlan(request.measures, request.simulation, curve)
    plan.known.expected_loss = certain + pd * size
    if request.measures.contributions:
        groups, group, sure = certain_by_group(request, ledger)
        outcomes = np.tile(sure, (2, 1))
        outcomes[1, group[ledger.uncertain]] += size
        outcomes, draws = np.tile(outcomes, (REPLICATES, 1)), 2 * REPLICATES
        both = outcomes.sum(axis=1), outcomes, np.tile(chances, REPLICATES)
        plan.allocate_with(RegressionAllocation(groups, lambda _start, _count: both, draws, draws))
    return plan


def _grid(request: CreditRequest, tuner: Tuner, certain: float) -> LossGrid:
    book, pilot, high = tuner.book, tuner.pilot, certain + tuner.book.total
    size = max([certain, *(x for x in request.measures.thresholds or [] if x <= 2 * high)])
    independent = math.sqrt(book.count * book.pd * (1 - book.pd) @ book.mean_size**2)  # a pilot may show less
    deviation, step = max(pilot.deviation, independent), lattice_step(book, certain)
    support = Support(deviation, certain, high, size, step, discrete=book.lgd is None)
    return replace(pilot, losses=certain + pilot.losses).grid(request.measures, support)
