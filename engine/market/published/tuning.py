"""What every recipe starts from: the guide, a survey of the real loss, and the level to aim at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from engine.kernels.jit import Floats
from engine.market.problem import MarketProblem
from engine.market.published.guides import OUTLINE_SHOCKS, Guide, named_guide, outline
from engine.market.published.proposal import Draws, Proposal
from engine.market.published.survey import Survey, in_steps
from engine.sampling.plan import checkpoint
from engine.sampling.streams import tuning_stream
from engine.spec.result import Notice

_NOTIONAL_BUDGET = 120_000  # tuning spends shares of the sample budget, or of this where that is larger or absent
_SURVEY_ROUND = 0.005
_FEWEST = 24
_HURRIED = 200  # cheap draws in one set, once time is up
_CHEAP_ELEMENTS = 2_000_000  # the most normal variates in one set of cheap draws
_PURPOSE = 40


@dataclass(frozen=True)
class Target:
    """A threshold, or the survey's guess at a VaR, with its tail probability."""

    loss: float
    tail: float
    is_level: bool = False


class Tuning:
    """Counts the evaluations of the loss that are spent before the first batch."""

    def __init__(self, problem: MarketProblem) -> None:
        simulation = problem.request.simulation
        assert simulation.seed is not None and simulation.approximation is not None
        self.problem, self.simulation = problem, simulation
        self.rng = tuning_stream(simulation.seed, _PURPOSE)
        self.model = Proposal.model(problem.factors, problem.shocks.dof)
        self.notices: list[Notice] = []
        self.outline, self._spent = outline(problem), len(OUTLINE_SHOCKS)
        self.survey = Survey(problem, self.rng)
        count = min(self.share(_SURVEY_ROUND), 300)
        self.survey.climb(self.outline, self.model, count, rounds=min(self.share(0.25) // count, 24))
        plain = (simulation.method, simulation.stratify) == ("crude", "none")
        self.guide = self.outline if plain else self._named_or_outline(simulation.approximation)

    def _named_or_outline(self, name: str) -> Guide:
        if guide := named_guide(self.problem, name, self.outline):
            return guide
        message = (
            f"The approximation {name} hardly moves with prices for this book, so a parabola fitted to the loss over a "
            "wide range guided the sampling instead. The estimates are unbiased all the same."
        )
        self.notices.append(Notice(code="approximation_replaced", message=message))
        return self.outline

    @property
    def samples(self) -> int:
        return self._spent + len(self.survey.losses)

    def share(self, fraction: float) -> int:
        """A number of evaluations of the loss that tuning may spend: next to none once time is up."""
        if not checkpoint():
            return _FEWEST
        return max(int(fraction * min(self.simulation.samples or _NOTIONAL_BUDGET, _NOTIONAL_BUDGET)), _FEWEST)

    def guide_draws(self, wanted: int, fraction: float) -> int:
        """`wanted` where the guide is free, and a `fraction` of the budget where it is not."""
        if self.guide.is_loss:
            return self.share(fraction)
        return min(wanted, _CHEAP_ELEMENTS // self.model.factors, wanted if checkpoint() else _HURRIED)

    def spend(self, evaluations: int) -> None:
        """Note evaluations of the guide, which count only if it is the loss itself."""
        checkpoint()
        self._spent += evaluations * self.guide.is_loss

    def evaluate(self, draws: Draws) -> Floats:
        self.spend(len(draws))
        return in_steps(self.problem, self.guide.at_points, draws.points) if self.guide.is_loss else self.guide(draws)

    def surveyed(self) -> tuple[Draws, Floats]:
        """The survey's scenarios in the guide's coordinates, and the guide's values there."""
        draws = self.survey.draws(self.guide.basis)
        return draws, self.survey.losses if self.guide.is_loss else self.guide(draws)

    def targets(self) -> list[Target]:
        """What is asked for, least loss first. A threshold that the survey did not reach stands at its far end."""
        survey, measures = self.survey, self.problem.request.measures
        edge = float(np.quantile(survey.losses, 0.98))
        found = [Target(survey.quantile(1 - level), 1 - level, True) for level in measures.levels or []]
        for threshold in (x for x in measures.thresholds or [] if x < self.problem.high):
            loss = threshold if survey.tail(threshold) > 0 else edge
            found.append(Target(loss, survey.tail(loss) or float(survey.weights.min()) / len(survey.weights)))
        return sorted(found, key=lambda target: -target.tail) or [Target(survey.quantile(0.01), 0.01)]

    @cached_property
    def aim(self) -> Target:
        """The one loss that the proposal is tuned for.

        With several targets it lies a quarter of the way from the nearest to the furthest, as Hörmann and Başoğlu
        choose it, but at most one normal score out: a proposal serves what lies beyond it far better than what lies
        before it.
        """
        targets = self.targets()
        if len(targets) == 1:
            return targets[0]
        limit = self.survey.quantile(float(ndtr(-1 - max(_score(targets[0].tail), 0.0))))
        loss = min(0.75 * targets[0].loss + 0.25 * targets[-1].loss, limit)
        return Target(loss, self.survey.tail(loss) or targets[-1].tail)

    def guide_level(self, target: Target) -> float:
        """The level of the guide that stands for a target: its own loss, as in the papers.

        Where the guide's tail there is off by more than one normal score, as when a long book's parabola never
        gets that high, it is the level that the guide exceeds with the target's probability.
        """
        values = self.surveyed()[1]
        if self.guide.is_quadratic:
            tail = self.guide.quadratic.tail(self.model, target.loss)
        else:
            tail = float(np.average(values > target.loss, weights=self.survey.weights))
        if self.guide is not self.outline and abs(_score(tail) - _score(target.tail)) <= 1 and tail > 0:
            return target.loss
        return self.survey.quantile(target.tail, values)

    def outline_twist(self, target: Target) -> Proposal:
        """A proposal, in the outline's coordinates, that needs no Greeks."""
        values = self.outline(self.survey.draws(self.outline.basis))
        return self.outline.quadratic.twist(self.model, self.survey.quantile(target.tail, values))[0]


def _score(tail: float) -> float:
    return -float(ndtri(np.clip(tail, 1e-300, 1 - 1e-12)))
