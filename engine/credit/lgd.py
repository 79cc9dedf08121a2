"""Beta LGD that moves with defaults (Scott 2015, chapter 4): LGD = BetaInv(Φ(−W); a, b).

Given a default, e = Φ⁻¹(Φ(ε) / p) and the LGD's own noise ξ are independent standard normals. They are rotated so that
one coordinate, ζ, carries nearly all of W, and ζ is cut into *cells* of known probability. Twisting acts on each cell's
typical loss. Its normaliser is then a finite sum, where twisting the loss itself would need an integral.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from engine.kernels.elementary import clamp, exp
from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.kernels.normal import FARTHEST_SCORE, ndtr, ndtri, scaled_tail
from engine.kernels.spline import hermite
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import to_normals

LEAST_LGD = 1e-30
_REACH, _NODES = 12.0, 193  # the tables span W from −12 to 12
_STEP = 2 * _REACH / (_NODES - 1)
TABLE_NODES = np.linspace(-_REACH, _REACH, _NODES)
_WORST_EDGE, _EDGE_GROWTH = 4.0, 0.8  # cells reach this far into bad LGDs, or this times the root of their number,
_BEST_EDGE = 0.6  # and this share as far into good ones, which no twist seeks
_NEARLY = 0.9  # of a cell's worst loss
_ROOT_2PI = math.sqrt(2 * math.pi)


class RandomLgd(NamedTuple):
    tables: Floats  # [shape, node, 2]: logit LGD, and its change over one step
    shape: Ints  # each row's table; −1 for a fixed LGD
    noise: Floats  # √(1 − |loadings|²)
    correlation: Floats
    loadings: Floats  # [factor, row]

    def take(self, rows: Ints) -> "RandomLgd":
        loadings = self.loadings.take(rows, axis=1)
        return RandomLgd(self.tables, self.shape[rows], self.noise[rows], self.correlation[rows], loadings)


@dataclass(frozen=True)
class Cells:
    """Intervals of ζ, from the worst LGD to the best."""

    chance: Floats
    centre: Floats
    worst: Floats  # the lower edge


@cache
def cells(count: int) -> Cells:
    reach = min(_WORST_EDGE, _EDGE_GROWTH * math.sqrt(count))
    edges = np.concatenate([[-np.inf], np.linspace(-reach, _BEST_EDGE * reach, count - 1), [np.inf]])
    chance = np.diff(special.ndtr(edges))
    centre = -np.diff(np.exp(-(edges**2) / 2)) / _ROOT_2PI / chance
    return Cells(chance, centre, np.append(centre[0] - 1, edges[1:-1]))


def beta_tables(a: Floats, b: Floats) -> Floats:
    """Cubic Hermite tables of logit LGD against W, which is smooth even where the beta density is not."""
    tables = np.empty((len(a), _NODES, 2))
    for first in range(0, len(a), 64):
        checkpoint()
        part = slice(first, first + 64)
        tables[part] = _tabulate(*np.broadcast_arrays(a[part, None], b[part, None], TABLE_NODES))
    return tables


def _tabulate(a: Floats, b: Floats, w: Floats) -> Floats:
    # Solve for whichever of the LGD and the recovery is below a half, so that neither is lost to rounding.
    high = np.where(w > 0, special.ndtr(-w) > special.betainc(a, b, 0.5), special.ndtr(w) < special.betainc(b, a, 0.5))
    a, b, w = np.where(high, b, a), np.where(high, a, b), np.where(high, -w, w)
    small, lower = np.empty(w.shape), w > 0
    small[lower] = special.betaincinv(a[lower], b[lower], special.ndtr(-w[lower]))
    small[~lower] = special.betainccinv(a[~lower], b[~lower], special.ndtr(w[~lower]))
    log_beta = special.betaln(a, b)
    log_small = (special.log_ndtr(-w) + np.log(a) + log_beta) / a  # the limit at zero, where the quantile underflows
    # SciPy also gives NaN for some quantiles near 1e-17 when a is just above one. The limit is exact there too.
    log_small = np.where((log_small > -40) & ~np.isnan(small), np.log(np.maximum(small, 1e-300)), log_small)
    log_rest = np.log1p(-np.exp(log_small))
    slope = -np.exp(log_beta - a * log_small - b * log_rest - w * w / 2) / _ROOT_2PI
    return np.stack([np.where(high, -1, 1) * (log_small - log_rest), slope * _STEP], axis=-1)


@inline
def logit_at(tables: Floats, shape: int, w: float) -> float:
    place = (clamp(w, -_REACH, _REACH) + _REACH) * (1 / _STEP)
    row, node = np.uint64(shape), np.uint64(min(int(place), _NODES - 2))  # unsigned, so that no index is wrapped round
    start, after = tables[row, node, 0], node + np.uint64(1)
    return hermite(place - np.int64(node), start, tables[row, node, 1], tables[row, after, 0], tables[row, after, 1])


@inline
def lgd_of(logit: float) -> float:
    return max(1.0 / (1.0 + exp(-logit)), LEAST_LGD)


@inline
def _given_default(probit: float, correlation: float) -> tuple[float, float, float]:
    """The mean of η = ρ ε + √(1 − ρ²) ξ given a default, and its slopes on e and on ξ."""
    probit = min(max(probit, -FARTHEST_SCORE), FARTHEST_SCORE)
    if probit < 0:
        hazard = 1.0 / (_ROOT_2PI * scaled_tail(-probit))
    else:
        hazard = exp(-0.5 * probit * probit) / (_ROOT_2PI * ndtr(probit))
    deviation = math.sqrt(max(1.0 - hazard * (probit + hazard), 1e-4))
    return -correlation * hazard, correlation * deviation, math.sqrt(1.0 - correlation * correlation)


@kernel
def cell_losses(
    lgd: RandomLgd, size: Floats, probits: Floats, systematic: Floats, centre: Floats, worst: Floats, large: float
) -> Floats:
    """Each cell's typical loss, as [scenario, cell, row]. `systematic` is the factors' part of W.

    Above the size `large`, one default can decide the outcome: there a cell counts at nearly its worst.
    """
    out, (tables, shapes, noises, correlations, _) = np.empty((len(probits), len(centre), len(size))), lgd
    middles, slopes, is_correlated = np.empty(len(size)), noises.copy(), correlations.any()
    for n in range(len(probits)):
        middles[:] = systematic[n]
        for i in range(len(size) if is_correlated else 0):
            mean, on_default, on_own = _given_default(probits[n, i], correlations[i])
            middles[i] += noises[i] * mean
            slopes[i] = noises[i] * math.sqrt(on_default * on_default + on_own * on_own)
        for k in range(len(centre)):
            cell = out[n, k]
            for i in range(len(size)):
                cell[i] = np.inf if shapes[i] < 0 else logit_at(tables, shapes[i], middles[i] + slopes[i] * centre[k])
            for i in range(len(size)):
                cell[i] = size[i] * lgd_of(cell[i])
            for i in range(len(size) if large < np.inf else 0):
                if shapes[i] >= 0 and size[i] > large:
                    at_worst = lgd_of(logit_at(tables, shapes[i], middles[i] + slopes[i] * worst[k]))
                    cell[i] = max(cell[i], _NEARLY * size[i] * at_worst)
    return out


@inline
def _inside(u: float) -> float:
    return min(max(u, 1e-300), 1.0 - 2e-16)


@kernel
def pick_cells(
    sizes: Floats, theta: Floats, cap: Floats, chance: Floats, scenarios: Ints, rows: Ints, quantiles: Floats
) -> Ints:
    """Put each default in a cell with odds chance · exp(θ · capped size), and turn its uniform into a quantile of ζ."""
    odds, below = np.zeros(len(chance) + 1), np.cumsum(chance) - chance
    picked = np.empty(len(rows), np.int64)
    for j in range(len(rows)):
        n, i = scenarios[j], rows[j]
        if j == 0 or n != scenarios[j - 1] or i != rows[j - 1]:
            for k in range(len(chance)):
                odds[k + 1] = odds[k] + chance[k] * exp(theta[n] * min(sizes[n, k, i], cap[n]))
        at, k = quantiles[j] * odds[-1], 0
        for edge in range(1, len(chance)):
            k += odds[edge] <= at
        picked[j], quantiles[j] = k, below[k] + chance[k] * (at - odds[k]) / (odds[k + 1] - odds[k])
    return picked


def lgd_given_default(
    rng: np.random.Generator,
    lgd: RandomLgd,
    probits: Floats,
    systematic: Floats,
    scenarios: Ints,
    rows: Ints,
    quantiles: Floats,
) -> Floats:
    """The LGDs of some defaults, each at its quantile of ζ. `probits` and `systematic` are [scenario, row]."""
    noises = to_normals(np.clip(quantiles, 1e-300, 1.0 - 2e-16))
    if lgd.correlation.any():
        _to_own_noise(noises, rng.random(len(rows)), probits[scenarios, rows], lgd.correlation[rows])
    return _look_up(lgd, systematic, scenarios, rows, noises)


@kernel
def _to_own_noise(zetas: Floats, across: Floats, probits: Floats, rho: Floats) -> None:
    """Replace each default's ζ by its η. `across` is the quantile of the normal at right angles to ζ."""
    for j in range(len(zetas)):
        across[j] = ndtri(_inside(across[j]))
    for j in range(len(zetas)):
        _, on_default, on_own = _given_default(probits[j], rho[j])
        length, zeta, other = math.sqrt(on_default**2 + on_own**2), zetas[j], across[j]
        across[j] = (on_default * zeta - on_own * other) / length
        zetas[j] = (on_own * zeta + on_default * other) / length
    for j in range(len(zetas)):
        across[j] = ndtr(across[j]) * ndtr(probits[j])
    for j in range(len(zetas)):
        zetas[j] = rho[j] * ndtri(_inside(across[j])) + math.sqrt(1.0 - rho[j] * rho[j]) * zetas[j]


@kernel
def _look_up(lgd: RandomLgd, systematic: Floats, scenarios: Ints, rows: Ints, noises: Floats) -> Floats:
    tables, shape, noise, out = lgd.tables, lgd.shape, lgd.noise, np.empty(len(rows))
    for j in range(len(rows)):
        i = rows[j]
        w = systematic[scenarios[j], i] + noise[i] * noises[j]
        out[j] = np.inf if shape[i] < 0 else logit_at(tables, shape[i], w)
    for j in range(len(rows)):
        out[j] = lgd_of(out[j])
    return out
