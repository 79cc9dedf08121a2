"""The first of Scott's sequential tilts (Scott 2015, sections 3.4.1, 3.6.2 and 4.3.2).

The factors' mean, and the mixing variable's degrees of freedom, match the model's moments given that the
large-portfolio loss exceeds the target.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from engine.credit.proposal import UNAIMED, FactorDraws, FactorMixture
from engine.credit.tuning import Tuner
from engine.importance.mixture import NormalMixture, pick
from engine.kernels.jit import Floats, Ints
from engine.kernels.softmax import normalised
from engine.sampling.mixing import mixing_variable
from engine.sampling.sobol import to_normals

_DRAWS = 2048  # of the large-portfolio loss, per target
_FEWEST_HITS = 100  # of those: fewer give no mean to rely on
_LEAST_DOF = 0.1
_AT_SHIFTS, _PLAIN = 0.08, 0.02  # defensive shares: the large portfolio misleads on a book of a few names


@dataclass(frozen=True)
class SequentialTilts:
    """A mixture of shifted factors, each with a mixing variable of its own degrees of freedom."""

    dof: float | None  # the model's
    mixture: NormalMixture  # of the factors, behind a standard normal for the mixing variable
    dofs: Floats
    targets: Ints

    def draw(self, uniforms: Floats) -> FactorDraws:
        shares, means = self.mixture.shares, self.mixture.means
        chosen = pick(shares, uniforms)
        points = to_normals(uniforms) + means[chosen]
        log_ratios = np.log(shares) + points @ means.T - (means**2).sum(axis=1) / 2
        if self.dof is not None:
            r = np.empty(len(points))
            for k in np.unique(chosen):
                r[chosen == k] = mixing_variable(self.dofs[k]).root(points[chosen == k, 0])
            log_ratios += np.outer(_statistic(r), self.dofs - self.dof) + _log_scale(self.dofs) - _log_scale(self.dof)
            points[:, 0] = mixing_variable(self.dof).score(r)
        log_ratio, parts = normalised(log_ratios)
        return FactorDraws.of(points, -log_ratio, parts, self.targets)


def sequential_tilts(tuner: Tuner) -> SequentialTilts:
    book, shifts = tuner.book, tuner.shifts(large_portfolio=False)
    dof, shares = book.dof or 1.0, np.array([target.share for target in tuner.targets])
    matched = [_matched(tuner, target.loss) for target in tuner.targets]
    means = np.vstack([*(mean for mean, _ in matched), shifts.centres, np.zeros(book.dimensions)])
    means[:, : book.first_factor] = 0.0
    at_shifts = [_dof_matching(float(t), dof) for t in _statistic(book.drivers(shifts.centres)[:, 1])]
    parts = [(1 - _AT_SHIFTS - _PLAIN) * shares / shares.sum(), _AT_SHIFTS * shifts.mixture.shares, [_PLAIN]]
    dofs, targets = [*(own for _, own in matched), *at_shifts, dof], [*range(len(shares)), *shifts.targets, UNAIMED]
    mixture = NormalMixture.shifts(np.concatenate(parts), means)
    return SequentialTilts(book.dof, mixture, np.array(dofs), np.array(targets))


def _matched(tuner: Tuner, x: float) -> tuple[Floats, float]:
    """Equations 3.8 and 3.16, by sampling around the nearest points where the large-portfolio loss is x."""
    book, bound = tuner.book, tuner.bound
    shifts = bound.glasserman_li_shifts(x, tail_bound=False)
    around = FactorMixture.shifts(shifts.points, shifts.shares, np.zeros(len(shifts.shares), np.int64))
    draws = around.draw(tuner.rng.random((_DRAWS, book.dimensions)))
    beyond = bound.mean_loss(draws.points) >= x
    if beyond.sum() < _FEWEST_HITS:  # the factors alone cannot lose that much
        points, weights = bound.glasserman_li_shifts(x).points[:1], np.ones(1)
    else:
        points, weights = draws.points[beyond], special.softmax(draws.log_weights[beyond])
    return weights @ points, _dof_matching(float(weights @ _statistic(book.drivers(points)[:, 1])), book.dof or 1.0)


def _statistic(r: Floats) -> Floats:
    """The sufficient statistic for the degrees of freedom: the thesis's T(1 / r), plus a half."""
    return np.log(np.maximum(r, 1e-150)) - (r * r - 1) / 2


def _log_scale(dof: float | Floats) -> Floats:
    half = np.divide(dof, 2)
    return half * (np.log(half) - 1) - special.gammaln(half)


def _dof_matching(statistic: float, dof: float) -> float:
    """The degrees of freedom with this mean statistic, at most the model's: more would leave the weights unbounded."""

    def gap(log_half: float) -> float:
        return float(special.digamma(np.exp(log_half)) - log_half) / 2 - statistic

    low, high = np.log(_LEAST_DOF / 2), np.log(dof / 2)
    if gap(high) <= 0 or gap(low) >= 0:
        return dof if gap(high) <= 0 else 2 * float(np.exp(low))
    from scipy.optimize import brentq  # slow to import

    return 2 * float(np.exp(brentq(gap, low, high)))
