"""The plan that runs every published method: draw from the strata, revalue the book, accumulate, and steer."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from engine.market.loss.problem import Problem, in_chunks
from engine.market.methods.published.family import Draws, NormalGamma, seconds_per_draw
from engine.market.methods.published.strata import Strata, Whole
from engine.market.methods.published.stratum_variances import StratumVariances
from engine.market.methods.published.tuning import Tuning
from engine.measures.accumulators import accumulate_replicates, accumulate_scenarios
from engine.measures.contributions import BUDGET_SHARE
from engine.measures.plan import TailPlan
from engine.sampling.evaluations import counted_apart, evaluations
from engine.sampling.plan import BATCH_SECONDS, Batch, Schedule, Summary
from engine.sampling.streams import batch_stream
from engine.spec.result import Findings, Notice

_STAGES = {"proportional": (1.0,), "optimal": (0.1, 0.9), "adaptive": (0.1, 0.4, 0.5)}
# A draw of the first stage, made before any allocation is known, counts for this much. The figure is fixed beforehand,
# so the estimate stays unbiased; it is near the best whether the allocation then gains nothing or twenty times.
_FIRST_STAGE_TRUST = 0.15
_FIRST_ROUND = 8_192  # draws: enough hits for an interval at a 1% tail, even from crude Monte Carlo
_LEAST_BATCH, _MOST_BATCH = 256, 32_768
_FILLS, _LEAST_REPLICATE = 4, 48  # a batch fills each stratum this often, and a replicate has this many draws
_LONGEST_PILOT = 0.5  # of the budget
_SPARE = 0.9  # the share of the budget that the stages and the allocations can count on
_RARE = 0.1  # a likelier tail has hits enough whatever the weights
_SLIGHTED, _SLIGHTED_VARIANCE = 0.02, 0.6  # of a tail's probability and variance, from scenarios that are made rarer
_UNSEEN = 0.01  # of a tail
_NO_PILOT = Notice(
    code="allocation_skipped",
    message="The budget is too small for a pilot in every stratum, so the allocation was proportional. "
    "Use more samples or fewer strata.",
)


class PublishedPlan(TailPlan):
    def __init__(self, tuning: Tuning, proposal: NormalGamma, strata: Strata) -> None:
        problem, pilot, simulation = tuning.problem, tuning.pilot, tuning.simulation
        super().__init__(*problem.asked, problem.grid(weighted := pilot.weighted, weighted.deviation))
        self._loss, self._distribution = problem.loss, tuning.approximation.distribution
        self._strata, self._unstratified, self._variances = strata, Whole(proposal), StratumVariances.of(tuning)
        self._stages = _stages(tuning, strata)
        log_weights = proposal.log_weight(pilot.draws(tuning.approximation.basis))
        self._piloted = pilot.losses, pilot.weights / pilot.weights.sum(), log_weights
        self.schedule = self._schedule(problem)
        self.known.warnings += tuning.notices
        if len(self._stages) == 1 < len(strata.shares) and simulation.allocation not in (None, "proportional"):
            self.known.warnings.append(_NO_PILOT)
        self.choice = _describe(tuning, strata)

    def _schedule(self, problem: Problem) -> Schedule:
        strata = self._strata
        seconds = problem.seconds_per_loss * (1 + strata.approximation_samples)
        seconds += seconds_per_draw(problem.distribution.axes) * (1 + strata.cheap_draws / 2)
        least = max(_FILLS * strata.least * len(strata.shares), _LEAST_REPLICATE) * strata.replicates
        return Schedule(
            batch=max(min(int(BATCH_SECONDS / seconds), _MOST_BATCH), _LEAST_BATCH, least),
            first=max(_FIRST_ROUND, _FILLS * least),
            granule=strata.replicates,
            samples_per_draw=1 + strata.approximation_samples,
            stages=self._stages,
            seconds_per_draw=seconds,
        )

    @counted_apart()
    def sample(self, batch: Batch) -> Summary:
        rng, strata, size = batch_stream(self.seed, batch.index), self._strata, batch.size // self._strata.replicates
        shares = strata.shares if batch.steering is None else np.array(batch.steering)
        replicates, cheap = strata.replicates, math.ceil(strata.approximation_samples * size)
        if size < strata.least * len(shares):
            strata, shares, size = self._unstratified, np.ones(1), size + cheap
        counts = strata.counts(rng, shares, size) if len(shares) > 1 else np.array([size])
        parts = [strata.draw(rng, counts) for _ in range(replicates)]
        losses = in_chunks(self._loss, self._distribution.variates, Draws.join([part.draws for part in parts]).points)
        weights = np.concatenate([part.weights for part in parts])
        labels = np.tile(np.repeat(np.arange(len(counts)), counts), replicates)

        steered = len(self._stages) > 1
        trust = _FIRST_STAGE_TRUST if steered and batch.stage == 0 else 1.0
        scaled = weights * (size / counts)[labels]
        if replicates > 1:
            summary = accumulate_replicates(self.grid, losses, scaled * trust, replicates)
            summary.sums["draws"] *= trust
        else:
            cells = labels if parts[0].cells is None else parts[0].cells
            summary = accumulate_scenarios(self.grid, losses, scaled, cells, trust=trust)
        if steered and strata is self._strata and (batch.stage == 0 or len(self._stages) > 2):
            summary.sums["strata"] = self._variances.sums(labels, len(counts), losses, weights)
        return replace(summary, samples=evaluations())

    def steer(self, total: Summary) -> list[float] | None:
        if "strata" not in total.sums:
            return None
        objective, strata = self.simulation.objective or "mean_relative", self._strata
        best = self._variances.allocation(total.sums["strata"], objective, strata.shares, strata.shape)
        return strata.affordable(best).tolist()

    def conclude(self, total: Summary) -> Findings:
        findings = super().conclude(total)
        if all(notice.code != "skewed_weights" for notice in findings.warnings):
            findings.warnings += self._skew_warnings(findings, total.samples)
        return findings

    def _skew_warnings(self, findings: Findings, samples: int) -> Iterator[Notice]:
        """Judge the weights on the pilot's scenarios: a run cannot see the large losses that it hardly ever draws."""
        tails = [(tail.threshold, tail.probability.value) for tail in findings.tail or []]
        tails += [(risk.var.value, 1 - risk.level) for risk in findings.risk or []]
        if skewed := [loss for loss, probability in tails if self._is_skewed(loss, probability, samples)]:
            yield Notice(
                code="skewed_weights",
                message=f"This method seldom samples some of the ways to lose more than {min(skewed):.6g}, so the "
                "estimates there may be too low and their intervals too narrow. Use the method auto, or cross_entropy "
                "with the approximation full.",
            )

    def _is_skewed(self, loss: float, probability: float, samples: int) -> bool:
        """Whether most of the variance comes from a part of a rare tail that is made rarer still, or a hundredth of the
        tail is made so rare that one draw from it would show in the estimate.
        """
        losses, mass, log_weights = self._piloted
        mass, weights = mass[losses > loss], np.exp(np.minimum(log_weights[losses > loss], 300))
        tail, rarer = max(probability, float(mass.sum())), weights > 1
        variance_share = mass[rarer] @ weights[rarer] / max(mass @ weights, 1e-300)
        lopsided = mass[rarer].sum() > _SLIGHTED * tail and variance_share > _SLIGHTED_VARIANCE
        unseen = mass[weights > max(_UNSEEN * tail * samples, math.e)].sum() > _UNSEEN * tail
        return bool((tail < _RARE and lopsided) or unseen)


def _stages(tuning: Tuning, strata: Strata) -> tuple[float, ...]:
    """The rounds' shares of the budget. The first is lengthened until its two batches can each fill every stratum."""
    simulation = tuning.simulation
    stages = _STAGES[simulation.allocation if simulation.allocation and len(strata.shares) > 1 else "proportional"]
    if simulation.samples is None or len(stages) == 1:
        return stages
    measures = tuning.problem.measures
    spare = _SPARE - BUDGET_SHARE * (measures.contributions + measures.tail_moves)
    draws = max(spare * simulation.samples - evaluations(), 1) / (1 + strata.approximation_samples)
    first = max(stages[0], 2 * strata.least * len(strata.shares) * strata.replicates / draws)
    if first > _LONGEST_PILOT:
        return (1.0,)
    return (first, *(share * (1 - first) / (1 - stages[0]) for share in stages[1:]))


def _describe(tuning: Tuning, strata: Strata) -> str:
    simulation, count = tuning.simulation, len(strata.shares)
    if (simulation.method, simulation.stratify) == ("crude", "none"):
        return "plain Monte Carlo"
    approximation = "a fitted parabola" if tuning.approximation is tuning.parabola else simulation.approximation
    words = f"{simulation.method} guided by {approximation}"
    return words if count == 1 else f"{words}, in {count} strata of {simulation.strata_probabilities} probability"
