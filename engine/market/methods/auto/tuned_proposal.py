"""Where the tail of a loss lies, and a proposal that covers it: a normal mixture, and far moves of one factor."""

import math
from dataclasses import dataclass

import numpy as np

from engine.importance.mixture import NormalMixture
from engine.importance.pilot import Pilot
from engine.importance.subset_simulation import subset_simulation
from engine.importance.targets import FALLBACK_TAIL, targets_from, thinned, with_stakes
from engine.kernels.jit import Floats, Ints
from engine.market.loss.problem import Problem, in_chunks
from engine.market.methods.auto.cross_entropy import TailMixture, fit_tail
from engine.market.methods.auto.far_moves import far_moves
from engine.market.methods.auto.principal_axes import principal_axes
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import tuning_stream

_STREAM = 1_000  # apart from the published methods' streams
_PILOT_SHARE, _SEARCH_SHARE = 0.01, 0.4  # of a sample budget: for one pilot, and at most for finding the tail
_SAMPLES_AT_UNIT_ERROR = 200  # a run takes about this over its relative error
_LEAST_PILOT, _USUAL_PILOT, _MOST_PILOT = 64, 1024, 4096
_PILOT_VALUES = 2**17  # a pilot with more normals than this is no larger than usual
_MOST_TARGETS, _TARGETS_APART = 5, 3.3  # one component serves tails within this ratio of each other
# The least variances. Below ½ along an open direction the weights have no variance, and the mixing variable's score
# needs more, since the loss grows along it.
_MIXING_FLOOR, _LEADING_FLOOR, _FLOOR = 0.8, 0.65, 0.05


@dataclass(frozen=True)
class WeightedScenarios:
    points: Floats  # along the principal axes
    variates: Floats  # [factor, m]
    weights: Floats  # likelihood ratios
    far_parts: Floats  # the far moves' part of the proposal's density at each


def resampled(shares: Floats, count: int) -> Ints:
    """A systematic sample of the indices, in proportion to their shares."""
    ends = np.cumsum(shares)
    return ends.searchsorted((np.arange(count) + 0.5) / count * ends[-1])


class TunedProposal:
    """Everything here comes from the ladder, and from draws that no estimate reuses. Each `attempt` draws more."""

    def __init__(self, problem: Problem, effort: float = 1.0, attempt: int = 0) -> None:
        simulation, distribution = problem.simulation, problem.distribution
        assert simulation.seed is not None
        self.problem, self.attempt, self.rng = problem, attempt, tuning_stream(simulation.seed, _STREAM + attempt)
        samples = effort * (simulation.samples or _SAMPLES_AT_UNIT_ERROR / (simulation.relative_error or 1))
        most = np.clip(_PILOT_VALUES // distribution.axes, _USUAL_PILOT, _MOST_PILOT)
        size = np.clip(_PILOT_SHARE * samples, _LEAST_PILOT if simulation.samples else _USUAL_PILOT, most)
        size = int(size) // REPLICATES * REPLICATES * 2**attempt

        found = self._find_tail(size, _SEARCH_SHARE * samples if simulation.samples else math.inf)
        wanted = with_stakes(found, targets_from(found, problem.measures, problem.support.high - problem.tie))
        self.targets = sorted(thinned(wanted, _MOST_TARGETS, _TARGETS_APART), key=lambda target: target.loss)
        self.losses, self.stakes = (np.array([getattr(t, name) for t in self.targets]) for name in ("loss", "stakes"))
        self.deviation, self.far_moves = found.deviation, far_moves(problem, found, self.targets)
        shares = np.array([_shares_beyond(found, loss) for loss in self.losses])
        self.axes = principal_axes(problem.ladder, distribution, found.points[resampled(shares.sum(axis=0), size // 2)])
        self.distribution = self.axes.distribution
        in_tail = shares.any(axis=0)
        self._tail_points, self._tail_shares = self.axes.coordinates(found.points[in_tail]), shares[:, in_tail]
        self._adopt(self.first_fit(by_side=True, by_target=True))
        self.refine(size)

    def _find_tail(self, size: int, budget: float) -> Pilot:
        problem, measures = self.problem, self.problem.measures
        thresholds = [x for x in measures.thresholds or [] if x + problem.tie < problem.support.high]
        tail = 1 - max(measures.levels or [0.0 if thresholds else 1 - FALLBACK_TAIL])
        goal = max(thresholds, default=-math.inf), tail

        def loss(points: Floats) -> Floats:
            return in_chunks(problem.ladder, problem.distribution.variates_at, points)

        return subset_simulation(loss, self.rng, (size, problem.distribution.dimensions), goal, problem.tie, budget)

    def first_fit(self, *, by_side: bool, by_target: bool = False, centre: float = 0.0) -> TailMixture:
        """A mixture fitted to the tail as subset simulation found it, seen from a point on the first axis.

        A line serves every target at once, so only single scenarios need components `by_target`.
        """
        axes, points, first = self.axes, self._tail_points.copy(), self.distribution.first_axis
        model = np.zeros((1, self.distribution.dimensions))
        for each in (points, model):
            each[:, first] -= centre / self.distribution.scales(each)
        if centre and first:  # heavy tails reach past the centre, so rays must go every way
            model = model * np.linspace(1, 0, 3)[:, None]
        emphasis = np.array([target.share for target in self.targets])
        tails = zip(emphasis, self._tail_shares, strict=True) if by_target else [(1.0, emphasis @ self._tail_shares)]
        offset = centre / axes.scale
        fits = ((share, fit_tail(axes, points, tail, by_side=by_side, offset=offset)) for share, tail in tails)
        patterns, floors = np.zeros((3, model.shape[1])), np.full(model.shape[1], _FLOOR)
        patterns[:, first + 1 :] = axes.slope[1:], axes.coupling[1:], axes.curvature[1:]
        floors[:first], floors[first] = _MIXING_FLOOR, _FLOOR if centre else _LEADING_FLOOR
        defensive = NormalMixture.shifts(np.ones(len(model)), model)
        return TailMixture(NormalMixture.joined(*fits), defensive, patterns, floors)

    def refine(self, size: int) -> None:
        """Draw a new pilot, and improve the proposal on it."""
        draws, far = self.draw(Sobol(self.distribution.dimensions, self.rng).uniforms(0, size)), self.far_moves
        self.pilot = Pilot(draws.points, self.problem.ladder(draws.variates), draws.weights)
        self.far_parts = draws.far_parts
        self.variance = min(self.relative_variance(self.pilot.terms(self.losses)), size * self.stakes.max())
        values, ratios = size * self.tail_shares(self.pilot), (1 - draws.far_parts) / (1 - far.share if far else 1)
        self._adopt(self._tail_mixture.improved(draws.points, values, ratios))
        if far:  # at the share of least variance, each part carries that share of the second moment
            self.far_moves = far.with_share(math.sqrt(far.share * np.average(draws.far_parts, weights=values**2)))

    def _adopt(self, mixture: TailMixture) -> None:
        self._tail_mixture, self.mixture = mixture, mixture.whole()

    def tail_shares(self, pilot: Pilot) -> Floats:
        """Each scenario's share of the proposal that would make the results' relative variances least in sum."""
        terms = pilot.terms(self.losses)
        shares = np.sqrt((np.square(terms / np.maximum(terms.sum(axis=0), 1e-300)) * self.stakes).sum(axis=(1, 2)))
        return shares / shares.sum() if shares.any() else _shares_beyond(pilot, self.losses[0])

    def tail_sample(self, pilot: Pilot, count: int) -> Ints:
        return resampled(self.tail_shares(pilot), count)

    def relative_variance(self, terms: Floats) -> float:
        """The worst result's, per draw, from Sobol draws' `terms` [draw, target, 2]."""
        means = terms.reshape(REPLICATES, -1, *terms.shape[1:]).mean(axis=1)
        if not (means.mean(axis=0) > 0).all():
            return math.inf
        variances = (means / means.mean(axis=0)).var(axis=0, ddof=1) * self.stakes
        return float(variances.max()) * len(terms) / REPLICATES

    def draw(self, uniforms: Floats) -> WeightedScenarios:
        far, distribution = self.far_moves, self.distribution
        near_share = 1 - (far.share if far else 0.0)
        if far:
            points = far.mixed_with(self.mixture, uniforms, distribution.dof, distribution.directions)
        else:
            points = self.mixture.draw(uniforms)
        variates = distribution.variates_at(points)
        far_ratios = far.share * far.density_ratio(variates) if far else np.zeros(len(points))
        weights = 1 / (near_share * np.exp(np.minimum(-self.mixture.log_weights(points)[0], 700)) + far_ratios)
        return WeightedScenarios(points, variates, weights, far_ratios * weights)


def _shares_beyond(pilot: Pilot, loss: float) -> Floats:
    """Shares that sum to one over the tail from `loss`: half by probability, half by what each adds to the CVaR."""
    mass = pilot.weights * (pilot.losses >= min(loss, pilot.largest))
    excess = mass * np.maximum(pilot.losses - loss, 0)
    return mass / mass.sum() if excess.sum() == 0 else (mass / mass.sum() + excess / excess.sum()) / 2
