"""Tuning: where the tail of this book lies, and a proposal that covers it."""

import math

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.auto.explore import Population, choose_anchors, explore
from engine.market.auto.frame import build_frame
from engine.market.auto.inputs import Inputs
from engine.market.auto.mixture import Mixture
from engine.market.auto.spikes import find_spikes
from engine.market.problem import MarketProblem
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import tuning_stream

DEFENSIVE = 0.06  # the share of the draws left untilted: no weight exceeds its inverse
_STREAM = 1_000  # apart from the published methods' streams


class Guide:
    """Everything here comes from the ladder, and from draws that no estimate reuses."""

    def __init__(self, problem: MarketProblem, effort: float = 1.0) -> None:
        simulation, measures = problem.request.simulation, problem.request.measures
        assert simulation.seed is not None
        self.problem, self.inputs = problem, Inputs(problem)
        self.rng = tuning_stream(simulation.seed, _STREAM)
        budget = effort * (simulation.samples or math.inf)
        size = int(
            np.clip(effort * (simulation.samples or 4e4 * (0.005 / (simulation.relative_error or 1))) / 100, 64, 4096)
        )
        size = max(size, 0 if simulation.samples else 1024) // REPLICATES * REPLICATES
        size = min(size, max(1024, 2**17 // problem.factors // REPLICATES * REPLICATES))

        thresholds = [x for x in measures.thresholds or [] if x + 1e-12 * problem.size < problem.high]
        tails = [1 - level for level in measures.levels or []] or ([] if thresholds else [0.01])
        deepest = max(thresholds, default=-math.inf), min(tails, default=1.0)
        self.explored = explore(self.inputs, self.rng, size, *deepest, most_evaluations=0.4 * budget)
        self.anchors = choose_anchors(self.explored, thresholds, tails)
        self.frame = build_frame(self.inputs, self.explored.inputs[self.pick(self.explored, size // 8)])
        self.spike_share, spikes = find_spikes(self.inputs, self.explored, self.anchors)
        self.spikes = Mixture.shifted(spikes.shares, self.frame.coordinates(spikes.means))
        self.coordinates = self.frame.coordinates(self.explored.inputs)

        # Sobol points are most even in their first dimensions, so the mixing variable goes second.
        dimensions = self.inputs.dimensions
        self._order = np.arange(dimensions) if self.inputs.dof is None else np.r_[0, dimensions - 1, 1 : dimensions - 1]
        self._proposal = self._point_proposal().select(self._order)
        points, weights = self.draw(Sobol(dimensions, self.rng).uniforms(0, size))
        self.inputs.evaluations += size
        self.pilot = Population(points, problem.loss_of_variates(self.variates(points), "ladder"), weights)

    def pick(self, population: Population, count: int) -> Ints:
        """Scenarios from the anchors' tails, by systematic resampling."""
        shares = sum(population.beyond(anchor.loss) for anchor in self.anchors) / len(self.anchors)
        return np.minimum(np.cumsum(shares).searchsorted((np.arange(count) + 0.5) / count), len(shares) - 1)

    def fit(self, points: Floats, *, by_side: bool = True) -> Mixture:
        """A component or two for each anchor, fitted to the explored scenarios as `points` shows them."""
        fits = (self.frame.fit(points, self.explored.beyond(anchor.loss), by_side=by_side) for anchor in self.anchors)
        return Mixture.of(*((1.0, fit) for fit in fits))

    def blend(self, fitted: Mixture, untilted: Floats, spikes: Mixture) -> Mixture:
        """A fit, the spikes, and the model itself, whose mean is `untilted`."""
        model = Mixture.shifted(np.ones(1), untilted[None])
        spike_share = self.spike_share if len(spikes.shares) else 0.0
        return Mixture.of((1 - spike_share - DEFENSIVE, fitted), (DEFENSIVE, model), (spike_share, spikes))

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Scenarios, as normal inputs along the frame's axes, and their likelihood ratios."""
        points = self._proposal.draw(uniforms)
        weights = np.exp(-0.5 * np.einsum("ij,ij->i", points, points) - self._proposal.log_density(points))
        return points if self.inputs.dof is None else points[:, np.argsort(self._order)], weights

    def variates(self, points: Floats) -> Floats:
        """[assets, m], for scenarios from `draw`."""
        return self.frame.root @ self.inputs.spherical(points).T

    def _point_proposal(self) -> Mixture:
        fitted = self.fit(self.coordinates)
        # A proposal that is narrower than the model along an open direction gives weights of huge variance.
        floor = np.full(self.inputs.dimensions, 0.05)
        floor[0], floor[self.inputs.factors :] = 0.65, 0.8
        variances = np.maximum(fitted.variances * (1 + 0.3 * np.maximum(1 - fitted.variances, 0)), floor)
        return self.blend(Mixture(fitted.shares, fitted.means, variances), np.zeros(len(floor)), self.spikes)
