"""The losses at which a run tallies its tail: the thresholds, a fine stretch around each VaR, and a curve.

The grid only has to be roughly right. A pilot that is off puts the VaR in a wider bin, which widens its interval.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from engine.kernels.jit import Floats, Ints
from engine.spec.common import Measures

_ROUNDING = 1e-12  # losses closer than this share of the book's size count as equal
_MOST_ATOMS = 1_000


@dataclass(frozen=True)
class Support:
    """What is known of the loss before the run."""

    deviation: float  # its standard deviation, roughly
    low: float = -math.inf  # no loss is smaller
    high: float = math.inf  # no loss is larger
    size: float = 0.0  # of the terms that are summed to get a loss, which sets its rounding error
    step: float = 0.0  # every loss is a multiple of this, if it is not zero
    discrete: bool = False  # the loss is all atoms, so bins are made finer


@dataclass(frozen=True)
class LossGrid:
    nodes: Floats  # increasing
    centre: float  # moments are taken of L − centre, to keep their digits
    tolerance: float  # L exceeds a node when L > node + tolerance
    support: Support
    at_threshold: Ints  # the node of each threshold, in the request's order
    regular: Ints  # the nodes that are not there for a threshold alone


def pilot_quantiles(losses: Floats, weights: Floats, tails: Floats) -> Floats:
    """The losses that a weighted pilot exceeds with the probabilities `tails`. The weights have a mean near one.

    They are interpolated in the log-odds, and carried on in a straight line past the largest loss.
    """
    keep = weights > 0
    order = np.argsort(-losses[keep], kind="stable")
    ranked, mass = losses[keep][order], weights[keep][order] / len(losses)
    above = np.cumsum(mass) - mass / 2
    odds = logit(np.clip(above / max(mass.sum(), 1.0), 1e-300, 1 - 1e-15))
    wanted = logit(tails)
    slope = (ranked[0] - np.interp(odds[0] + 3, odds, ranked)) / 3
    return np.interp(wanted, odds, ranked) + slope * np.maximum(odds[0] - wanted, 0)


def grid_from_pilot(
    measures: Measures, losses: Floats, weights: Floats, support: Support, *, smooth: bool = False
) -> LossGrid:
    """A grid for scenarios, or with `smooth` a much sparser one for curves that can be interpolated."""
    thresholds, tails = np.array(measures.thresholds or []), 1 - np.array(measures.levels or [])
    reached = [(weights * (losses > x)).mean() for x in thresholds]
    rarest = float(np.clip(min([0.01, *tails, *(p for p in reached if p > 0)]), 1e-200, 0.01))
    nodes = pilot_quantiles(losses, weights, _tail_probabilities(tails, rarest, smooth, support.discrete))
    centre = float(pilot_quantiles(losses, weights, np.array([tails.min(initial=1.0) if len(tails) else rarest]))[0])
    centre = min(max(centre, float(losses.min())), float(losses.max()))
    tolerance = _ROUNDING * max(support.size, abs(centre), support.deviation)
    if support.step:
        nodes = np.floor(nodes / support.step + 1e-6) * support.step
        nodes = np.concatenate([nodes, _repeated(nodes, tolerance) - support.step])
    elif not smooth and len(tails):
        atoms = np.concatenate([_repeated(losses, tolerance), _repeated(nodes, tolerance)])
        nodes = np.concatenate([nodes, atoms, atoms - 4 * tolerance])
    regular = np.unique(np.clip(nodes, support.low, support.high))
    nodes = np.union1d(regular, thresholds)
    return LossGrid(nodes, centre, tolerance, support, nodes.searchsorted(thresholds), nodes.searchsorted(regular))


def _tail_probabilities(tails: Floats, rarest: float, smooth: bool, discrete: bool) -> Floats:
    """Evenly spaced in the log-odds, and more closely near each level."""
    odds = logit(tails)
    low, high = math.log(rarest) - 3, max(odds.max(initial=-math.inf) + 3, 0.0)
    fine = 0.125 if smooth else 0.004 if discrete else 0.016
    coarse = 0.5 if smooth or not len(tails) else 0.128
    coarse *= math.ceil((high - low) / coarse / (40 if smooth or not len(tails) else 400))
    steps = [np.arange(math.floor(low / coarse), math.ceil(high / coarse) + 1) * round(coarse / fine)]
    reach = round((0.75 if smooth else 1.0) / fine)
    steps += [np.arange(-reach, reach + 1) + round(centre / fine) for centre in odds]
    return 1 / (1 + np.exp(-np.unique(np.concatenate(steps)) * fine))


def _repeated(losses: Floats, tolerance: float) -> Floats:
    """The largest losses that came more than once. Each gets a bin to itself, so a VaR that falls on one is exact."""
    ranked = np.sort(losses)
    tied = np.diff(ranked) <= tolerance
    return ranked[1:][tied & ~np.append(tied[1:], False)][-_MOST_ATOMS:]
