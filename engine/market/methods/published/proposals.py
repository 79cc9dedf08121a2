"""The papers' ways to choose a proposal. Each gives one in the approximation's coordinates."""

import math
from dataclasses import replace

import numpy as np

from engine.importance.subset_simulation import crank_nicolson_chains
from engine.kernels.jit import Floats
from engine.market.methods.published import fits
from engine.market.methods.published.family import Draws, NormalGamma
from engine.market.methods.published.inversion import Gamma
from engine.market.methods.published.tuning import Tuning
from engine.sampling.mixing import mixing_variable
from engine.sampling.sobol import to_normals

_ELITE = 0.1  # the cross-entropy method's ρ
_FEWEST_HITS = 8  # with fewer, a fit is noise
_MOST_LEVELS = 12  # of the cross-entropy method: from a twist, it takes two or three
_CHAIN_STEPS = 8  # after which a chain has forgotten most of its start
# How many draws a step takes: from a free approximation, and as a share of the budget from the loss itself.
_FOR_LEVEL, _FOR_FIT, _FOR_STARTS, _FOR_CHAINS = (5_000, 0.0), (20_000, 0.02), (20_000, 0.015), (40_000, 0.03)
_FOR_VARIANCE, _FOR_EDGE, _FOR_TURNS, _FOR_CROSSING = (20_000, 0.01), (10_000, 0.01), (240, 0.004), (64, 0.0)
_EDGE_SHARE = 1 / 8  # of the draws, those nearest the level, stand for the edge of the tail
_ALIGNED = 0.9  # the least cosine at which the edge's mean normal is taken for a better version of the shift
_DRAWS_PER_TURN, _LEAST_PULL = 20, 0.25  # of the search for the nearest point; a turn that overshoots is halved to this
_NEAREST_RADIUS, _FARTHEST_RADIUS, _FARTHEST_T_RADIUS = 0.25, 40, 400  # searched along a ray
_USUAL_RADIUS, _FAR_END = 3.0, 0.98  # stand in for a crossing, and for the level, that the search has not reached


def unchanged(tuning: Tuning) -> NormalGamma:
    return tuning.model


def twist(tuning: Tuning) -> NormalGamma:
    return tuning.approximation.quadratic.twist(tuning.model, tuning.level_for(tuning.target))[0]


def shift(tuning: Tuning) -> NormalGamma:
    """Move the mean to the likeliest point at which the approximation meets the level: GHS (18).

    Under a t model the mode of Z and Y together goes there, as Hörmann and Başoğlu do it.
    """
    model, dof = tuning.model, tuning.model.dof
    point = _nearest_point(tuning, tuning.level_for(tuning.target))
    if dof is None:
        return replace(model, location=point)
    squeeze = 1 / (1 + float(point @ point) / dof)
    mode = max(dof - 2, dof / 2) * squeeze  # their y₀; χ² has no useful mode below 4 degrees of freedom
    return replace(model, shift=point * math.sqrt(mode / dof), mixing=Gamma(dof / 2, 2 * squeeze / dof))


def aligned(tuning: Tuning, shifted: NormalGamma) -> NormalGamma:
    """A shift under a t model, recast so that the edge of the tail runs along the strata and not across them.

    It is the same at the mode of Y, but grows with √Y as that edge does, and it points along the edge's mean normal.
    """
    assert shifted.shift is not None and shifted.mixing is not None and shifted.dof is not None
    draws = shifted.draw(tuning.rng, tuning.cheap_draws(*_FOR_EDGE))
    gaps = np.abs(tuning.approximation(draws) - tuning.level_for(tuning.target))
    edge = draws[np.argsort(gaps)[: int(_EDGE_SHARE * len(draws))]]
    gradients = tuning.approximation.gradients(edge.points)
    lengths = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    normal = _unit((_relative(shifted.log_weight(edge)) / lengths) @ gradients)
    direction = normal if normal @ _unit(shifted.shift) > _ALIGNED else _unit(shifted.shift)
    radius = math.sqrt(max(shifted.dof / shifted.mixing.mean - shifted.dof, 0.0))
    return replace(shifted, shift=None, location=radius * direction)


def cross_entropy(tuning: Tuning, level: float | None = None) -> NormalGamma:
    """Pupashenko's algorithms 4.3 and 4.4, begun from a twist so that few levels are needed."""
    level = tuning.level_for(tuning.target) if level is None else level
    proposal = prior = nearest_twist(tuning, level)
    if tuning.approximation.is_loss:
        for _ in range(2):
            draws, weights = _tail_draws(tuning, proposal, level, _FOR_FIT)
            proposal = fits.cross_entropy(draws, weights, prior) if len(draws) >= _FEWEST_HITS else proposal
        return proposal
    arrivals = 0
    for _ in range(_MOST_LEVELS):
        draws = proposal.draw(tuning.rng, tuning.cheap_draws(*_FOR_FIT if arrivals else _FOR_LEVEL))
        values = tuning.approximation(draws)
        stage = min(level, float(np.quantile(values, 1 - _ELITE)))
        elite = draws[values >= stage]
        proposal = fits.cross_entropy(elite, _relative(proposal.log_weight(elite)), prior)
        if (arrivals := arrivals + (stage == level)) == 2:
            break
    return proposal


def improved_cross_entropy(tuning: Tuning) -> NormalGamma:
    """Algorithms 4.5 and 4.6: a plain fit to draws from the model given that the approximation exceeds the level."""
    level = tuning.level_for(tuning.target)
    prior = nearest_twist(tuning, level)
    starts, weights = _tail_draws(tuning, prior, level, _FOR_STARTS)
    if len(starts) < _FEWEST_HITS:
        return prior
    chains = max(tuning.cheap_draws(*_FOR_CHAINS) // _CHAIN_STEPS, _FEWEST_HITS)
    draws = _markov_chains(tuning, starts[tuning.rng.choice(len(starts), chains, p=weights / weights.sum())], level)
    return fits.cross_entropy(draws, np.ones(len(draws)), prior, min(chains, fits.effective_size(weights)))


def variance_minimization(tuning: Tuning) -> NormalGamma:
    level, start = tuning.level_for(tuning.target), cross_entropy(tuning)
    draws, weights = _tail_draws(tuning, start, level, _FOR_VARIANCE)
    if len(draws) < _FEWEST_HITS:
        return start
    return fits.least_variance(draws, weights, start, nearest_twist(tuning, level))


def nearest_twist(tuning: Tuning, level: float) -> NormalGamma:
    """The twist of the approximation's quadratic that is as far out as the level."""
    draws, values = tuning.piloted()
    pilot, quadratic = tuning.pilot, tuning.approximation.quadratic
    if not tuning.approximation.is_quadratic:
        tail = pilot.of_values(values).tail(level) or tuning.target.tail
        level = pilot.of_values(quadratic(draws)).quantile(tail)
    return quadratic.twist(tuning.model, level)[0]


def _tail_draws(tuning: Tuning, proposal: NormalGamma, level: float, count: tuple[int, float]) -> tuple[Draws, Floats]:
    """Draws at which the approximation exceeds the level, with weights. Those of the real loss join the pilot's."""
    if tuning.approximation.is_loss:
        tuning.pilot.add(proposal, tuning.approximation.basis, tuning.cheap_draws(*count))
        draws, values = tuning.piloted()
        beyond = (values > level) & (tuning.pilot.weights > 0)
        return draws[beyond], tuning.pilot.weights[beyond]
    draws = proposal.draw(tuning.rng, tuning.cheap_draws(*count))
    draws = draws[tuning.approximation(draws) > level]
    return draws, _relative(proposal.log_weight(draws))


def _relative(log_weights: Floats) -> Floats:
    return np.exp(np.maximum(log_weights - log_weights.max(initial=-np.inf), -600))


def _markov_chains(tuning: Tuning, starts: Draws, level: float) -> Draws:
    """The states of chains that keep the model's distribution, given that the approximation exceeds the level."""
    mixing = mixing_variable(tuning.model.dof) if tuning.model.dof else None

    def as_draws(points: Floats) -> Draws:
        return Draws(points[:, 1:].copy(), mixing.root(points[:, 0]) ** 2 if mixing else np.ones(len(points)))

    points = np.column_stack([mixing.score(np.sqrt(starts.mixing)) if mixing else 0 * starts.mixing, starts.normals])
    chains = crank_nicolson_chains(
        lambda moved: tuning.approximation(as_draws(moved)),
        lambda count: to_normals(tuning.rng.random(count)),
        points,
        0 * starts.mixing,
        level,
        _CHAIN_STEPS,
    )
    return as_draws(chains[0][len(starts) :])


def _nearest_point(tuning: Tuning, level: float) -> Floats:
    """The point nearest to the origin at which the approximation reaches the level, or the origin if none is found.

    It turns a ray towards the approximation's gradient at the crossing until the two agree.
    """
    approximation, (draws, values) = tuning.approximation, tuning.piloted()
    best, nearest = np.zeros(tuning.model.axes), math.inf
    if tuning.target.tail >= 0.5:
        return best
    beyond = values >= min(level, np.quantile(values, _FAR_END))
    points = draws[beyond].points
    starts = [approximation.gradients(best[None])[0], points[np.argmin(np.linalg.norm(points, axis=1))]]
    for start in starts:
        direction, pull = _unit(start), 1.0
        turns = min(tuning.cheap_draws(*_FOR_TURNS), _FOR_TURNS[0]) // _DRAWS_PER_TURN
        for _ in range(turns if direction.any() else 0):
            radius = _crossing(tuning, direction, level)
            if radius < nearest:
                best, nearest = radius * direction, radius
            elif math.isfinite(nearest):
                pull = max(pull / 2, _LEAST_PULL)
            crossing = direction * (radius if math.isfinite(radius) else _USUAL_RADIUS)
            ascent = _unit(approximation.gradients(crossing[None])[0])
            if ascent @ direction > 1 - 1e-6 or not ascent.any():
                break
            direction = _unit(direction + pull * (ascent - direction))
    return best


def _crossing(tuning: Tuning, direction: Floats, level: float) -> float:
    """How far along a ray the approximation first exceeds the level."""
    farthest = _FARTHEST_T_RADIUS if tuning.model.dof else _FARTHEST_RADIUS
    radii = np.geomspace(_NEAREST_RADIUS, farthest, tuning.cheap_draws(*_FOR_CROSSING) // 2)
    for _ in range(2):
        values = tuning.approximation(Draws(np.outer(radii, direction), np.ones(len(radii))))
        if (first := int(np.argmax(values > level))) == 0:
            return float(radii[0]) if values[0] > level else math.inf
        ends, heights = radii[first - 1 : first + 1], values[first - 1 : first + 1]
        radii = np.linspace(ends[0], ends[1], len(radii) // 2)
    return float(np.interp(level, heights, ends))


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)
