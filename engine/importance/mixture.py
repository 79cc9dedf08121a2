"""A mixture of normal distributions with diagonal covariances, as a proposal for standard normal points.

Giving the model itself a share α bounds every likelihood ratio by 1 / α. That is a defensive mixture: see Owen,
*Monte Carlo theory, methods and examples*, section 9.11.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.kernels.softmax import normalised
from engine.sampling.sobol import to_normals


def pick(shares: Floats, uniforms: Floats) -> Ints:
    """Choose by the first column, which Sobol points fill best, and stretch what is left of it over (0, 1) in place."""
    ends = np.cumsum(shares)
    chosen = np.minimum(ends.searchsorted(uniforms[:, 0] * ends[-1]), np.flatnonzero(shares)[-1])
    uniforms[:, 0] = np.clip(1 - (ends[chosen] - uniforms[:, 0] * ends[-1]) / shares[chosen], 1e-16, 1 - 2e-16)
    return chosen


def pick_in_rows(weights: Floats, rng: np.random.Generator) -> Ints:
    """A column of each row, drawn in proportion to the row's weights."""
    ends = np.cumsum(weights, axis=1)
    return (ends < rng.random((len(ends), 1)) * ends[:, -1:]).sum(axis=1)


def reflected(points: Floats, directions: Floats) -> Floats:
    """Each point under a Householder reflection, and a change of sign, that take the first axis to its direction."""
    first = np.eye(1, points.shape[1])
    mirrors = directions + np.copysign(first, directions[:, :1])
    points = points * np.where(first, -np.copysign(1.0, directions[:, :1]), 1.0)
    return points - mirrors * ((points * mirrors).sum(axis=1, keepdims=True) / np.abs(mirrors[:, :1]))


@dataclass(frozen=True)
class NormalMixture:
    shares: Floats  # [component]
    means: Floats  # [component, dimension]
    variances: Floats

    @classmethod
    def shifts(cls, shares: Floats, means: Floats) -> Self:
        return cls(shares / shares.sum(), means, np.ones_like(means))

    @classmethod
    def standard(cls, dimensions: int) -> Self:
        return cls.shifts(np.ones(1), np.zeros((1, dimensions)))

    @classmethod
    def joined(cls, *parts: tuple[float, "NormalMixture"]) -> Self:
        """Mixtures in their order, each with its share of the whole."""
        shares = np.concatenate([share * part.shares / part.shares.sum() for share, part in parts])
        means, variances = (np.concatenate([getattr(p, name) for _, p in parts]) for name in ("means", "variances"))
        return cls(shares / shares.sum(), means, variances)

    @property
    def dimensions(self) -> int:
        return self.means.shape[1]

    @property
    def seconds_per_draw(self) -> float:
        """A rough cost of a Sobol point, its normals and its density."""
        return 1.2e-8 * self.dimensions + 3e-8 * len(self.shares) + 2e-10 * self.means.size

    def marginal(self, dimensions: slice | Ints) -> "NormalMixture":
        return NormalMixture(self.shares, self.means[:, dimensions], self.variances[:, dimensions])

    def draw(self, uniforms: Floats) -> Floats:
        """Points from [draw, max(dimensions, 1)] uniforms, which are overwritten."""
        chosen = pick(self.shares, uniforms)
        points = to_normals(uniforms)[:, : self.dimensions]
        points *= np.sqrt(self.variances)[chosen]
        points += self.means[chosen]
        return points

    def exponents(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """A, B [m, component] and C: a share times its density at r · point is exp(C + B r − A r² / 2) / √(2π)^d."""
        precisions = 1 / self.variances
        constants = np.log(self.shares) - 0.5 * (np.log(self.variances) + self.means**2 * precisions).sum(axis=1)
        return np.square(points) @ precisions.T, points @ (self.means * precisions).T, constants

    def log_density(self, points: Floats) -> tuple[Floats, Floats]:
        """Leaving out the power of 2π, and with each component's part of the density, as [m, component]."""
        a, b, c = self.exponents(points)
        return normalised(c + b - a / 2)

    def log_weights(self, points: Floats) -> tuple[Floats, Floats]:
        """The same for the likelihood ratio: the standard normal density over the mixture's."""
        logs, parts = self.log_density(points)
        return -0.5 * np.einsum("ij,ij->i", points, points) - logs, parts
