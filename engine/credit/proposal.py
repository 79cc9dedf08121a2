"""Where the factors are drawn: a mixture of normals, each aimed at one target."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from engine.importance.mixture import NormalMixture, reflected
from engine.kernels.jit import Floats, Ints

UNAIMED = -1  # the target of a component that draws from the model itself
_PRIOR_DRAWS = 20.0  # how many effective draws the current fit is worth,
_PRIOR_PER_DIMENSION = 5.0  # and how many more for a move off its ray, which has noise in every dimension
_MOST_TRUST = 0.85  # in a pilot's shares, since it may miss what matters
_LEADING_VARIANCES, _OTHER_VARIANCES = (0.3, 4.0), (0.7, 3.0)  # the defensive parts cover what these narrow
_LEADING_MARGIN = 1.1  # cross-entropy fits a little too narrowly for the least variance
_WIDER = 1.7  # the leading variance of the wide copies, over the model's


@dataclass(frozen=True)
class FactorDraws:
    points: Floats  # [draw, dimension]
    log_weights: Floats  # of the model's density over the proposal's
    shares: Floats  # [draw, target]: how much of the proposal's density there serves each target

    @classmethod
    def of(cls, points: Floats, log_weights: Floats, parts: Floats, targets: Ints) -> "FactorDraws":
        """From each component's part of the density, and its target."""
        return cls(points, log_weights, parts @ (targets[:, None] == np.arange(targets.max() + 1)).astype(float))


class Proposal(Protocol):
    @property
    def mixture(self) -> NormalMixture: ...

    def draw(self, uniforms: Floats) -> FactorDraws:
        """From [draw, max(dimensions, 1)] uniforms, which are overwritten."""
        ...


def independent_draws(proposal: Proposal, rng: np.random.Generator, count: int) -> FactorDraws:
    return proposal.draw(rng.random((count, max(proposal.mixture.dimensions, 1))))


@dataclass(frozen=True)
class FactorMixture:
    """Its first coordinate, which Sobol points fill best, runs along the shifts' leading direction."""

    mixture: NormalMixture
    basis: Floats  # [the mixture's coordinate, a point's coordinate]
    targets: Ints  # of each component

    @classmethod
    def shifts(cls, centres: Floats, shares: Floats, targets: Ints) -> "FactorMixture":
        leading = np.linalg.eigh((centres.T * shares) @ centres)[1][:, -1:].T
        basis = reflected(np.eye(centres.shape[1]), leading) if leading.size else leading
        return cls(NormalMixture.shifts(shares, centres @ basis.T), basis, targets)

    @classmethod
    def standard(cls, dimensions: int) -> "FactorMixture":
        return cls(NormalMixture.standard(dimensions), np.eye(dimensions), np.array([UNAIMED]))

    @property
    def centres(self) -> Floats:
        return self.mixture.means @ self.basis

    def draw(self, uniforms: Floats) -> FactorDraws:
        points = self.mixture.draw(uniforms)
        return FactorDraws.of(points @ self.basis, *self.mixture.log_weights(points), self.targets)

    def defended(self, wide: float, plain: float) -> "FactorMixture":
        """With a share of wider copies and a share of the model itself, which keeps every weight below 1 / `plain`."""
        own, dimensions = self.mixture, self.mixture.dimensions
        widths = np.append(_WIDER, np.full(dimensions, 1 + min(1.0, 2 / np.sqrt(max(dimensions, 1)))))[:dimensions]
        parts = [(1 - wide - plain, own), (plain, NormalMixture.standard(dimensions))]
        parts[1:1] = [(wide, replace(own, variances=np.maximum(own.variances, 1) * widths))] * (wide > 0)
        targets = np.append(np.tile(self.targets, len(parts) - 1), UNAIMED)
        return FactorMixture(NormalMixture.joined(*parts), self.basis, targets)

    def refitted(self, points: Floats, scores: Floats, prior: Floats) -> "FactorMixture":
        """One cross-entropy step towards the densities ∝ `scores`[draw, target], which are weighted already.

        Each estimate moves only as far as its effective number of draws supports, and no share falls far below its
        `prior`.
        """
        points, shares = points @ self.basis.T, self.mixture.shares.copy()
        weights = self.mixture.log_density(points)[1] + 1e-300
        for target, score in enumerate(scores.T / np.maximum(scores.sum(axis=0), 1e-300)[:, None]):
            own = self.targets == target
            weights[:, own] *= (score / weights[:, own].sum(axis=1))[:, None]
            trust = score.any() * _MOST_TRUST / (1 + 2 * own.sum() * (score @ score))
            shares[own] = trust * weights[:, own].sum(axis=0) * prior[own].sum() + (1 - trust) * prior[own]
        held = weights.sum(axis=0)
        weights /= np.maximum(held, 1e-300)
        effective = np.where(held > 1e-100, 1 / np.maximum((weights**2).sum(axis=0), 1e-100), 0.0)[:, None]
        return replace(self, mixture=NormalMixture(shares, *_moved(self.mixture, points, weights, effective)))


def _moved(mixture: NormalMixture, points: Floats, weights: Floats, effective: Floats) -> tuple[Floats, Floats]:
    """The means, and one variance along the leading direction and one across it."""
    trust, found = effective / (effective + _PRIOR_DRAWS), weights.T @ points
    rays = mixture.means / np.maximum(np.linalg.norm(mixture.means, axis=1, keepdims=True), 1e-9)
    radial = np.einsum("ij,ij->i", found - mixture.means, rays)[:, None] * rays
    sideways = effective / (effective + _PRIOR_DRAWS + _PRIOR_PER_DIMENSION * mixture.dimensions)
    means = mixture.means + trust * radial + sideways * (found - mixture.means - radial)
    squares = weights.T @ points**2 - 2 * means * found + means**2
    squares[:, 0] = _LEADING_MARGIN * squares[:, 0]
    squares[:, 1:] = squares[:, 1:].sum(axis=1, keepdims=True) / max(mixture.dimensions - 1, 1)
    variances = mixture.variances + trust * (squares - mixture.variances)
    return means, np.hstack([variances[:, :1].clip(*_LEADING_VARIANCES), variances[:, 1:].clip(*_OTHER_VARIANCES)])
