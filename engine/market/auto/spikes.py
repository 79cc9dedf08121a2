"""Ways into the tail that a pilot is unlikely to find: one asset moving so far that it makes the loss alone.

They are read from each asset's ladder, and each gets a component of the proposal.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from engine.kernels.jit import Floats
from engine.market.auto.explore import Anchor, Population
from engine.market.auto.inputs import Inputs
from engine.market.auto.mixture import Mixture

_SPACING, _PER_BAND, _FIRST = 0.25, 4, 2.5  # of the normal scores scanned; bands of them start at the last
_NEGLIGIBLE = 0.003
_MOST_SPIKES = 400


def find_spikes(inputs: Inputs, population: Population, anchors: list[Anchor]) -> Mixture:
    """Their components, in the normal inputs. Each one's share is a rough guess at its share of the tail."""
    reach = 4.0 + np.sqrt(-2 * np.log(min(anchors[0].probability, 1e-3)))
    bands = int(reach - _FIRST)
    half = (np.arange(round(_FIRST / _SPACING) + bands * _PER_BAND) + 0.5) * _SPACING
    scores = np.stack([-half, half])
    variates = scores if inputs.dof is None else np.sign(scores) * -stdtrit(inputs.dof, ndtr(-half))
    mass = ndtr(_SPACING / 2 - half) - ndtr(-_SPACING / 2 - half)

    root = inputs.problem.shocks.root
    own = inputs.loss_by_asset(np.tile(variates.ravel(), (len(root), 1))).reshape(len(root), 2, -1)
    own -= (own[..., :8] @ mass[:8]).sum(axis=1)[:, None, None] / (2 * mass[:8].sum())
    low, middle, high = population.quantiles(0.84, 0.5, 0.16)
    own_variance = (own[..., :8] ** 2 @ mass[:8]).sum(axis=1)
    others = np.sqrt(np.maximum(((high - low) / 2) ** 2 - own_variance, 0))[:, None, None]
    far = slice(len(half) - bands * _PER_BAND, None)
    alone = (own > 2 * others)[..., far] * mass[far]

    def by_band(values: Floats) -> Floats:
        return values.reshape(len(root), 2, bands, _PER_BAND).sum(axis=3)

    importance = np.zeros((len(root), 2, bands))
    for anchor in anchors:
        excess = (own + middle + others - anchor.loss)[..., far] - 1e-9 * inputs.problem.size
        mean_excess = float(np.mean(population.weights * np.maximum(population.losses - anchor.loss, 0)))
        for part, whole in ((excess > 0, anchor.probability), (np.maximum(excess, 0), mean_excess)):
            part = by_band(alone * part)
            whole = min(whole, part.sum()) if anchor.loss >= population.losses.max() else whole
            importance += np.minimum(part / max(whole, 1e-300), 1) / (2 * len(anchors))

    ranked = np.argsort(-importance, axis=None, kind="stable")[:_MOST_SPIKES]
    weights = importance.ravel()[ranked]
    keep = (weights > 0.01 * weights.sum() / len(root)) & (weights.sum() > _NEGLIGIBLE)
    asset, side, band = np.unravel_index(ranked[keep], importance.shape)
    means = _design_points(inputs, root[asset], variates[side, far.start + band * _PER_BAND + 1])
    return Mixture.shifted(weights[keep], means)


def _design_points(inputs: Inputs, directions: Floats, variates: Floats) -> Floats:
    """The likeliest inputs that give each direction's variate its value."""
    if inputs.dof is None:
        return directions * variates[:, None]
    mixing = inputs.dof / (inputs.dof + variates**2)
    return np.column_stack([directions * (variates * np.sqrt(mixing))[:, None], inputs.score_of(mixing)])
