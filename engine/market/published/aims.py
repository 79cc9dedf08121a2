"""The papers' ways to choose a proposal. Each takes the tuning so far and returns one in the guide's coordinates."""

import math
from dataclasses import replace

import numpy as np

from engine.kernels.jit import Floats
from engine.market.published import fits
from engine.market.published.inversion import Gamma
from engine.market.published.proposal import SMALLEST_MIXING, Draws, Proposal
from engine.market.published.tuning import Tuning

_ELITE = 0.1  # the cross-entropy method's ρ
_FEWEST_HITS = 8
_CHAIN_STEPS = 8


def unchanged(tuning: Tuning) -> Proposal:
    return tuning.model


def twist(tuning: Tuning) -> Proposal:
    return tuning.guide.quadratic.twist(tuning.model, tuning.guide_level(tuning.aim))[0]


def shift(tuning: Tuning) -> Proposal:
    """Move the mean to the likeliest point at which the guide meets the level: GHS (18).

    Under a t model the mode of Z and Y together goes there, as Hörmann and Başoğlu do it.
    """
    model, dof = tuning.model, tuning.model.dof
    point = _nearest_point(tuning, tuning.guide_level(tuning.aim))
    if dof is None:
        return replace(model, location=point)
    squeeze = 1 / (1 + float(point @ point) / dof)
    mode = max(dof - 2, dof / 2) * squeeze  # their y₀; χ² has no useful mode below 4 degrees of freedom
    return replace(model, shift=point * math.sqrt(mode / dof), mixing=Gamma(dof / 2, 2 * squeeze / dof))


def aligned(tuning: Tuning, shifted: Proposal) -> Proposal:
    """A shift under a t model, recast so that the edge of the tail runs along the strata and not across them.

    It is the same at the mode of Y, but grows with √Y as that edge does, and it points along the edge's mean normal.
    """
    assert shifted.shift is not None and shifted.mixing is not None and shifted.dof is not None
    draws = shifted.draw(tuning.rng, tuning.guide_draws(10_000, 0.01))
    edge = draws[np.argsort(np.abs(tuning.evaluate(draws) - tuning.guide_level(tuning.aim)))[: len(draws) // 8]]
    tuning.spend(2 * len(edge))
    gradients = tuning.guide.gradients(edge.points)
    lengths = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    normal = _unit((_relative(shifted.log_weight(edge)) / lengths) @ gradients)
    direction = normal if normal @ _unit(shifted.shift) > 0.9 else _unit(shifted.shift)
    radius = math.sqrt(max(shifted.dof / shifted.mixing.mean - shifted.dof, 0.0))
    return replace(shifted, shift=None, location=radius * direction)


def cross_entropy(tuning: Tuning, level: float | None = None) -> Proposal:
    """Pupashenko's algorithms 4.3 and 4.4, begun from a twist so that few levels are needed."""
    level = tuning.guide_level(tuning.aim) if level is None else level
    proposal = prior = nearest_twist(tuning, level)
    if tuning.guide.is_loss:
        for _ in range(2):
            draws, weights = _tail_draws(tuning, proposal, level, 0.02)
            proposal = fits.cross_entropy(draws, weights, prior) if len(draws) >= _FEWEST_HITS else proposal
        return proposal
    arrivals = 0
    for _ in range(12):
        draws = proposal.draw(tuning.rng, tuning.guide_draws(20_000 if arrivals else 5_000, 0))
        values = tuning.evaluate(draws)
        stage = min(level, float(np.quantile(values, 1 - _ELITE)))
        elite = draws[values >= stage]
        proposal = fits.cross_entropy(elite, _relative(proposal.log_weight(elite)), prior)
        if (arrivals := arrivals + (stage == level)) == 2:
            break
    return proposal


def improved_cross_entropy(tuning: Tuning) -> Proposal:
    """Algorithms 4.5 and 4.6: a plain fit to draws from the model given that the guide exceeds the level."""
    level = tuning.guide_level(tuning.aim)
    prior = nearest_twist(tuning, level)
    starts, weights = _tail_draws(tuning, prior, level, 0.015)
    if len(starts) < _FEWEST_HITS:
        return prior
    chains = max(tuning.guide_draws(40_000, 0.03) // _CHAIN_STEPS, _FEWEST_HITS)
    draws = _markov_chains(tuning, starts[tuning.rng.choice(len(starts), chains, p=weights / weights.sum())], level)
    return fits.cross_entropy(draws, np.ones(len(draws)), prior, min(chains, fits.effective_size(weights)))


def variance_minimization(tuning: Tuning) -> Proposal:
    level, start = tuning.guide_level(tuning.aim), cross_entropy(tuning)
    draws, weights = _tail_draws(tuning, start, level, 0.01)
    if len(draws) < _FEWEST_HITS:
        return start
    return fits.least_variance(draws, weights, start, nearest_twist(tuning, level))


def nearest_twist(tuning: Tuning, level: float) -> Proposal:
    """The twist of the guide's quadratic that is as far out as the level."""
    draws, values = tuning.surveyed()
    survey, quadratic = tuning.survey, tuning.guide.quadratic
    if not tuning.guide.is_quadratic:
        tail = float(np.average(values > level, weights=survey.weights)) or tuning.aim.tail
        level = survey.quantile(tail, quadratic(draws))
    return quadratic.twist(tuning.model, level)[0]


def _tail_draws(tuning: Tuning, proposal: Proposal, level: float, fraction: float) -> tuple[Draws, Floats]:
    """New draws at which the guide exceeds the level, and their weights. Those of the real loss join the survey's."""
    if tuning.guide.is_loss:
        tuning.survey.add(proposal, tuning.guide.basis, tuning.share(fraction))
        draws, values = tuning.surveyed()
        beyond = (values > level) & (tuning.survey.weights > 0)
        return draws[beyond], tuning.survey.weights[beyond]
    draws = proposal.draw(tuning.rng, tuning.guide_draws(20_000, fraction))
    draws = draws[tuning.evaluate(draws) > level]
    return draws, _relative(proposal.log_weight(draws))


def _relative(log_weights: Floats) -> Floats:
    return np.exp(np.maximum(log_weights - log_weights.max(initial=-np.inf), -600))


def _markov_chains(tuning: Tuning, state: Draws, level: float) -> Draws:
    """Every state of chains that keep the model's distribution, given that the guide exceeds the level.

    Z takes Crank–Nicolson steps, which leave the normal distribution alone, and log W takes Metropolis steps.
    """
    rng, gamma, step, states = tuning.rng, tuning.model.mixing, 0.5, []
    for _ in range(_CHAIN_STEPS):
        normals = math.sqrt(1 - step**2) * state.normals + step * rng.standard_normal(state.normals.shape)
        mixing, allowed = state.mixing, np.ones(len(state), bool)
        if gamma:
            jump = step * rng.standard_normal(len(state)) / math.sqrt(gamma.shape)
            mixing = np.maximum(state.mixing * np.exp(jump), SMALLEST_MIXING)
            allowed = -rng.exponential(size=len(state)) < gamma.shape * jump - (mixing - state.mixing) / gamma.scale
        moved = allowed & (tuning.evaluate(Draws(normals, mixing)) > level)
        state = Draws(np.where(moved[:, None], normals, state.normals), np.where(moved, mixing, state.mixing))
        step = min(step * math.exp(moved.mean() - 0.4), 1.0)
        states.append(state)
    return Draws.join(states)


def _nearest_point(tuning: Tuning, level: float) -> Floats:
    """The point nearest to the origin at which the guide reaches the level, or the origin if none is found.

    It turns a ray towards the guide's gradient at the crossing until the two agree.
    """
    guide, (draws, values) = tuning.guide, tuning.surveyed()
    best, nearest = np.zeros(tuning.model.factors), math.inf
    if tuning.aim.tail >= 0.5:
        return best
    beyond = values >= min(level, np.quantile(values, 0.98))
    points = draws[beyond].points
    tuning.spend(2)
    starts = [guide.gradients(best[None])[0], points[np.argmin(np.linalg.norm(points, axis=1))]]
    for start in starts:
        direction, pull = _unit(start), 1.0
        for _ in range(min(tuning.guide_draws(400, 0.004) // 20, 12) if direction.any() else 0):
            radius = _crossing(tuning, direction, level)
            if radius < nearest:
                best, nearest = radius * direction, radius
            elif math.isfinite(nearest):
                pull = max(pull / 2, 0.25)
            tuning.spend(2)
            ascent = _unit(guide.gradients(direction[None] * (radius if math.isfinite(radius) else 3.0))[0])
            if ascent @ direction > 1 - 1e-6 or not ascent.any():
                break
            direction = _unit(direction + pull * (ascent - direction))
    return best


def _crossing(tuning: Tuning, direction: Floats, level: float) -> float:
    """How far along a ray the guide first exceeds the level."""
    radii = np.geomspace(0.25, 400 if tuning.model.dof else 40, tuning.guide_draws(64, 0) // 2)
    for _ in range(2):
        values = tuning.evaluate(Draws(np.outer(radii, direction), np.ones(len(radii))))
        if (first := int(np.argmax(values > level))) == 0:
            return float(radii[0]) if values[0] > level else math.inf
        ends, heights = radii[first - 1 : first + 1], values[first - 1 : first + 1]
        radii = np.linspace(ends[0], ends[1], len(radii) // 2)
    return float(np.interp(level, heights, ends))


def _unit(vector: Floats) -> Floats:
    return vector / (np.linalg.norm(vector) or 1.0)
