"""A small weighted sample of the real loss, which finds the tail with no first guess from the user."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from engine.kernels.jit import Floats
from engine.market.problem import MarketProblem
from engine.market.published.guides import Guide
from engine.market.published.proposal import Draws, Proposal
from engine.measures.grid import pilot_quantiles
from engine.sampling.plan import checkpoint

_CLIMB = 0.85  # each round is centred on this quantile of the one before, about one standard deviation further out
_WELL_SEEN = 0.15  # the share of a round beyond the furthest target at which the climb stops
_DEEPEST = 1e-16
_STEP_SECONDS = 0.1


class Survey:
    """Scenarios from several proposals, weighted as one sample of their mixture."""

    def __init__(self, problem: MarketProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._sources: list[tuple[Proposal, Floats, int]] = []
        self._draws = Draws(np.empty((0, problem.factors)), np.empty(0))
        self._log_densities = np.empty((0, 0))  # [source, scenario], relative to the model's
        self.losses, self.weights = np.empty(0), np.empty(0)

    def add(self, proposal: Proposal, basis: Floats, count: int) -> Draws:
        """Revalue the book at `count` draws from a proposal in the coordinates `basis`."""
        own = proposal.draw(self._rng, count)
        new = Draws(own.normals @ basis.T, own.mixing)
        earlier = np.array([-source.log_weight(_turned(new, axes)) for source, axes, _ in self._sources])
        self._sources.append((proposal, basis, count))
        self._draws = Draws.join([self._draws, new])
        known = np.hstack([self._log_densities, earlier.reshape(-1, count)])
        self._log_densities = np.vstack([known, -proposal.log_weight(self.draws(basis))])
        self.losses = np.concatenate([self.losses, in_steps(self._problem, self._problem.loss, new.points)])
        shares = np.array([[size / len(self.losses)] for _, _, size in self._sources])
        self.weights = np.exp(-logsumexp(self._log_densities, axis=0, b=shares))
        return own

    def climb(self, outline: Guide, model: Proposal, count: int, rounds: int) -> None:
        """Add the model's own scenarios, then twists of the outline, further out each time, until past every target."""
        measures = self._problem.request.measures
        furthest = max((x for x in measures.thresholds or [] if x < self._problem.high), default=-math.inf)
        rarest = 1 - max(measures.levels or [0.0])
        draws = self.add(model, outline.basis, 2 * count)
        for _ in range(rounds):
            level = float(np.quantile(outline(draws), _CLIMB))
            draws = self.add(outline.quadratic.twist(model, level)[0], outline.basis, count)
            reached = float(np.quantile(self.losses[-count:], 1 - _WELL_SEEN))
            if reached > furthest and self.tail(reached) < rarest:
                break
            if not checkpoint() or np.median(self.weights[-count:]) < _DEEPEST:
                break

    def draws(self, basis: Floats) -> Draws:
        return _turned(self._draws, basis)

    def tail(self, loss: float) -> float:
        """P(L > loss), roughly."""
        return min(float(self.weights @ (self.losses > loss) / self.weights.sum()), 1.0)

    def quantile(self, tail: float, values: Floats | None = None) -> float:
        """What the loss, or another value of these scenarios, exceeds with this probability."""
        values = self.losses if values is None else values
        found = pilot_quantiles(values, self.weights / self.weights.mean(), np.array([min(tail, 1 - 1e-15)]))[0]
        return float(min(found, values.max()))

    @property
    def deviation(self) -> float:
        mean = np.average(self.losses, weights=self.weights)
        return math.sqrt(np.average((self.losses - mean) ** 2, weights=self.weights))


def in_steps(problem: MarketProblem, loss: Callable[[Floats], Floats], points: Floats) -> Floats:
    """The loss at many points, with a look at the cancel flag between short steps."""
    step, parts = max(int(_STEP_SECONDS / problem.seconds_per_loss), 16), [np.empty(0)]
    for start in range(0, len(points), step):
        checkpoint()
        parts.append(loss(points[start : start + step]))
    return np.concatenate(parts)


def _turned(draws: Draws, basis: Floats) -> Draws:
    return Draws(draws.normals @ basis, draws.mixing)
