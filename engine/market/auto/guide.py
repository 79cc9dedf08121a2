"""Tuning: where the tail of this book lies, and a proposal that covers it."""

import math

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.auto.explore import Population, choose_anchors, explore
from engine.market.auto.frame import build_frame
from engine.market.auto.inputs import Inputs
from engine.market.auto.mixture import Mixture
from engine.market.auto.proposal import Proposal, fit_tail
from engine.market.auto.spikes import find_spikes
from engine.market.problem import MarketProblem
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import tuning_stream

_STREAM = 1_000  # apart from the published methods' streams
_WIDENING = 0.3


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
        # What the variances of a probability and of a mean excess count for. Only a CVaR hangs on the second.
        self.stakes = np.array([1.0, 1.0 if measures.levels else 0.1])
        self.frame = build_frame(self.inputs, self.explored.inputs[self.pick(self.explored, size // 2)])
        spikes = find_spikes(self.inputs, self.explored, self.anchors)
        self._spikes = Mixture.shifted(spikes.shares, self.frame.coordinates(spikes.means))
        shares = np.array([self.explored.beyond(anchor.loss) for anchor in self.anchors])
        in_tail = shares.any(axis=0)
        self._tail_points, self._tail_shares = self.frame.coordinates(self.explored.inputs[in_tail]), shares[:, in_tail]

        # Sobol points are most even in their first dimensions, so the mixing variable goes second.
        dimensions, factors = self.inputs.dimensions, self.inputs.factors
        self._order = np.arange(dimensions) if self.inputs.dof is None else np.r_[0, factors, 1:factors]
        floors = np.full(dimensions, 0.05)
        floors[0], floors[factors:] = 0.65, 0.8
        self._floors = floors[self._order]
        self._adopt(self.propose(by_anchor=True).select(self._order))
        self.refine(size)

    def refine(self, size: int) -> None:
        """Draw a new pilot, and improve the proposal on it."""
        points, weights = self.draw(Sobol(self.inputs.dimensions, self.rng).uniforms(0, size))
        self.inputs.evaluations += size
        self.pilot = Population(points, self.problem.loss_of_variates(self.variates(points), "ladder"), weights)
        values = np.mean([self.pilot.beyond(anchor.loss) for anchor in self.anchors], axis=0) * size
        self._adopt(self._proposal.improved(points[:, self._order], values))

    def _adopt(self, proposal: Proposal) -> None:
        self._proposal = proposal.floored(self._floors, _WIDENING)
        self._mixture = self._proposal.mixture()

    def pick(self, population: Population, count: int) -> Ints:
        """Scenarios from the anchors' tails, by systematic resampling."""
        shares = np.mean([population.beyond(anchor.loss) for anchor in self.anchors], axis=0)
        return np.minimum(np.cumsum(shares).searchsorted((np.arange(count) + 0.5) / count), len(shares) - 1)

    def spread(self, terms: Floats) -> float:
        """The worst relative variance per draw, from Sobol draws' `terms` [draws, anchors, 2]."""
        means = terms.reshape(REPLICATES, -1, *terms.shape[1:]).mean(axis=1)
        variances = (means / np.maximum(means.mean(axis=0), 1e-300)).var(axis=0, ddof=1)
        return float((variances * self.stakes).max()) * len(terms) / REPLICATES if means.any(axis=0).all() else math.inf

    def propose(self, centre: float = 0.0, *, by_side: bool = True, by_anchor: bool = False) -> Proposal:
        """A first proposal for the normal inputs along the frame's axes, seen from a point on the first axis.

        A line serves every anchor at once, so only single scenarios need components `by_anchor`.
        """
        frame, points, spikes = self.frame, self._tail_points.copy(), self._spikes.means.copy()
        model = np.zeros((1, self.inputs.dimensions))
        for inputs in (points, spikes, model):
            inputs[:, 0] -= centre / self.inputs.scales(inputs)
        if centre and self.inputs.dof is not None:  # heavy tails reach past the centre, so rays must go every way
            model = model * np.array([[1.0], [0.4], [0.0]])
        tails = self._tail_shares if by_anchor else [self._tail_shares.mean(axis=0)]
        fits = (fit_tail(frame, points, shares, by_side=by_side, offset=centre / frame.scale) for shares in tails)
        fitted = Mixture.of(*((1.0, fit) for fit in fits))
        guides = np.zeros((3, self.inputs.dimensions))
        guides[:, 1 : self.inputs.factors] = frame.slope[1:], frame.coupling[1:], frame.curvature[1:]
        others = Mixture.shifted(np.ones(len(model)), model), Mixture.shifted(self._spikes.shares, spikes)
        return Proposal(fitted, *others, guides)

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Scenarios, as normal inputs along the frame's axes, and their likelihood ratios."""
        points = self._mixture.draw(uniforms)
        weights = np.exp(-0.5 * np.einsum("ij,ij->i", points, points) - self._mixture.log_density(points))
        return points if self.inputs.dof is None else points[:, np.argsort(self._order)], weights

    def variates(self, points: Floats) -> Floats:
        """[assets, m], for scenarios from `draw`."""
        return self.frame.root @ self.inputs.spherical(points).T
