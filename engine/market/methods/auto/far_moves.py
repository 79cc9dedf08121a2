"""The part of the proposal that sends one factor far out, and draws the others from the model given that move.

Under heavy tails much of a short call's CVaR comes from one price that multiplies. No pilot meets such a move, and a
normal proposal meets it with a huge weight. This part has the density φ(z) Σ g_f(t_f), where g_f is large wherever
factor f's variate t_f makes a large loss by itself. The likelihood ratio is below 1 / Σ g_f, so it falls as fast as
that loss grows, and no draw can be heavy. It is the mixture of Owen, Maximov and Chertkov (2018, arXiv:1710.06965),
with a weight for each cell of t_f in place of one for each half-space.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from engine.importance.mixture import NormalMixture, pick, reflected
from engine.importance.pilot import Pilot
from engine.importance.targets import Target
from engine.kernels.elementary import clamp
from engine.kernels.intrinsics import bits_of
from engine.kernels.jit import Floats, Ints, kernel
from engine.market.factors.elliptical import variate_tail
from engine.market.factors.marginals import variate_of_score
from engine.market.loss.problem import Problem
from engine.sampling.mixing import mixing_variable
from engine.sampling.sobol import to_normals

_NEAREST = 2.0  # variates nearer to zero than this are ordinary
_CELL_BITS = 3  # eight cells to each doubling of a variate, so a cell is read off its leading bits
_EDGES = np.outer(_NEAREST * 2.0 ** np.arange(24), 1 + np.arange(2**_CELL_BITS) / 2**_CELL_BITS).ravel()
_CENTRAL = special.ndtri((np.arange(4) + 0.5) / 4)  # a factor's ordinary loss is its mean at these variates
_REACH = 1e-12  # the last cell holds this share of the rarest tail: too little to matter at any capped loss
_ALONE = 0.4  # a loss this far from the median to a target is one that the other factors can readily complete
_REMOTE = 0.3  # moves that together are rarer than this share of a target's tail count whatever their size
_NEGLIGIBLE = 1e-6  # a share of the tail that is worth no draws
_EMPHASIS = 0.25  # a band of scores with the share s of the tail gets this times √s of the draws
_MOST_SHARE = 0.8  # the rest of the tail needs draws too
_LEAST_T_TAIL = 1e-29  # the t quantile's table ends near here
_ALONG = special.ndtri((np.arange(15) + 0.5) / 15) * 1.5  # places on a line, over which `across` averages
_LEAST_ACROSS = 0.2  # of a factor's direction: one that lies nearer to the lines' is moved by them

Directions = Callable[[Ints], Floats]  # for some factors, the unit vectors along which their variates grow


@dataclass(frozen=True)
class FarMoves:
    factors: Ints  # those with any far move that matters
    tails: Floats  # [cell + 1]: the chance that a variate is beyond each cell's inner edge, on one side
    tilts: Floats  # [factor, side, cell]: g, scaled to a mean of one under the model
    share: float  # of the draws
    least_share: float

    @property
    def seconds_per_draw(self) -> float:
        """A rough cost of the density."""
        return 1.5e-9 * len(self.factors)

    def mixed_with(self, near: NormalMixture, uniforms: Floats, dof: float | None, directions: Directions) -> Floats:
        """Points from this part and that. The first uniform picks between them, and is used again."""
        is_far = uniforms[:, 0] > 1 - self.share
        for_far = uniforms[is_far]
        uniforms[:, 0] /= 1 - self.share
        points = near.draw(uniforms)
        if len(for_far):
            for_far[:, 0] = (for_far[:, 0] - (1 - self.share)) / self.share
            points[is_far] = self._draw(for_far, dof, directions)
        return points

    def _draw(self, uniforms: Floats, dof: float | None, directions: Directions) -> Floats:
        """The first uniform picks the move and, under a t model, the second gives W."""
        chosen = pick((self.tilts * -np.diff(self.tails)).ravel(), uniforms)
        factor, side, cell = np.unravel_index(chosen, self.tilts.shape)
        tails = self.tails[cell] + uniforms[:, 0] * (self.tails[cell + 1] - self.tails[cell])
        variates = (1 - 2 * side) * variate_of_score(dof)(special.ndtri(np.maximum(tails, 1e-300)))
        points, first = to_normals(uniforms), int(dof is not None)
        if dof is not None:  # given t, (ν + t²) W is χ²(ν + 1)
            roots = mixing_variable(dof + 1).root(points[:, 1]) * np.sqrt((dof + 1) / (dof + variates**2))
            points[:, 0], variates = mixing_variable(dof).score(roots), variates * roots
        points[:, first] = variates
        points[:, first:] = reflected(points[:, first:], directions(self.factors[factor]))
        return points

    def density_ratio(self, variates: Floats) -> Floats:
        """This part's density over the model's, at variates [factors, m]."""
        out = np.zeros(variates.shape[1])
        _add_tilts(self.factors, self.tilts, np.ascontiguousarray(variates), out)
        return out

    def across(self, along: Floats) -> "FarMoves | None":
        """For lines under a normal model, along which each factor's variate grows at these rates.

        The variates of the result are those of a line's origin, scaled to a variance of one. Each cell's tilt is about
        this part's mean over such a line.
        """
        rest, cells = np.sqrt(np.maximum(1 - along[self.factors] ** 2, 0)), self.tilts.shape[2]
        ends = _EDGES[1 : cells + 1] * np.array([[-1.0], [1.0]])
        variates = (rest[:, None, None] * ends)[..., None] + along[self.factors, None, None, None] * _ALONG
        cell = _EDGES[:cells].searchsorted(np.abs(variates), "right") - 1
        tilts = self.tilts[np.arange(len(rest))[:, None, None, None], (variates > 0).astype(int), cell] * (cell >= 0)
        tilts = tilts @ special.softmax(_ALONG**2 * (1 / 1.5**2 - 1) / 2) * (rest > _LEAST_ACROSS)[:, None, None]
        if not (mass := float(tilts.sum(axis=(0, 1)) @ -np.diff(self.tails))):
            return None
        return replace(self, tilts=tilts / mass)

    def with_share(self, share: float) -> "FarMoves":
        return replace(self, share=min(max(share, self.least_share), _MOST_SHARE))


def far_moves(problem: Problem, pilot: Pilot, targets: list[Target]) -> FarMoves | None:
    """Weigh each cell by what its own loss would add to the tails that the pilot shows."""
    dof, count, rarest = problem.distribution.dof, problem.distribution.factors, min(target.tail for target in targets)
    beyond = variate_tail(dof, _EDGES)
    beyond = beyond[: 2 + np.count_nonzero(beyond[2:] > max(_REACH * rarest, _LEAST_T_TAIL if dof else 1e-200))]
    edges, tails = _EDGES[: len(beyond)], np.append(beyond[:-1], 0.0)
    losses = problem.ladder.along_factors(np.concatenate([_CENTRAL, -edges, edges]))
    losses = losses[:, len(_CENTRAL) :].reshape(count, 2, -1) - losses[:, : len(_CENTRAL)].mean(axis=1)[:, None, None]
    losses = np.maximum(losses[..., 1:], losses[..., :-1]) * problem.distribution.moving[:, None, None]

    tilts, median = np.zeros_like(losses), pilot.quantile(1 / 2)
    for target in targets:
        remote = 2 * count * tails[:-1] < _REMOTE * target.tail
        counted = (losses > _ALONE * max(target.loss - median, 0)) | (remote & (losses > 0))
        for after, before in zip(pilot.gains(target.loss, losses[counted]), pilot.gains(target.loss, 0.0), strict=True):
            part = np.zeros_like(losses)
            part[counted] = np.maximum(after - before, 0)
            tilts += part / max(before, float(part.sum(axis=(0, 1)) @ -np.diff(tails)), 1e-300) / (2 * len(targets))
    claims, bands = tilts.sum(axis=(0, 1)) * -np.diff(tails), (-special.ndtri(tails[:-1])).astype(np.int64)
    by_band = np.bincount(bands, claims)
    shares = np.where(by_band > _NEGLIGIBLE, _EMPHASIS * np.sqrt(by_band), 0.0)
    if not shares.any():
        return None
    tilts *= (shares / shares.sum() / np.maximum(by_band, _NEGLIGIBLE))[bands]
    factors, share = np.flatnonzero(tilts.any(axis=(1, 2))), min(float(shares.sum()), _MOST_SHARE)
    return FarMoves(factors, tails, tilts[factors], share, share / 2)


@kernel
def _add_tilts(factors: Ints, tilts: Floats, variates: Floats, out: Floats) -> None:
    last = _EDGES[tilts.shape[2] - 1]
    for i in range(len(factors)):
        row = variates[factors[i]]
        for k in range(len(out)):
            if abs(row[k]) >= _NEAREST:
                cell = (bits_of(clamp(abs(row[k]), _NEAREST, last)) - bits_of(_NEAREST)) >> (52 - _CELL_BITS)
                out[k] += tilts[i, int(row[k] > 0), cell]
