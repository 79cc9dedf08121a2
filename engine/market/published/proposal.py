"""The one family of sampling distributions behind every published method.

A scenario is the point Z / √W, where under the model Z is standard normal and W is χ²(ν) / ν, or 1. A proposal gives W
any gamma distribution, and then draws Z = shift + location·√W + spread·ξ with standard normal ξ.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from engine.kernels.jit import Floats, Ints, kernel
from engine.market.published.inversion import Gamma

SMALLEST_MIXING = 1e-100


@kernel
def _fill_with_normals(rng: np.random.Generator, out: Floats) -> None:
    for i in range(out.size):
        out[i] = rng.standard_normal()


def standard_normals(rng: np.random.Generator, count: int, factors: int) -> Floats:
    """Three times as fast as NumPy's, which matters where most draws are thrown away."""
    out = np.empty(count * factors)
    _fill_with_normals(rng, out)
    return out.reshape(count, factors)


@dataclass(frozen=True)
class Draws:
    """Normal vectors [count, factors], each with its mixing variable."""

    normals: Floats
    mixing: Floats

    def __len__(self) -> int:
        return len(self.mixing)

    def __getitem__(self, chosen: Ints | NDArray[np.bool_] | slice) -> "Draws":
        return Draws(self.normals[chosen], self.mixing[chosen])

    @property
    def points(self) -> Floats:
        return self.normals / np.sqrt(self.mixing)[:, None]

    @classmethod
    def join(cls, parts: list["Draws"]) -> "Draws":
        return cls(np.concatenate([part.normals for part in parts]), np.concatenate([part.mixing for part in parts]))


@dataclass(frozen=True)
class Proposal:
    """A member of the family. `dof` is the model's, against which the likelihood ratio is taken."""

    dof: float | None
    location: Floats
    spread: Floats
    mixing: Gamma | None
    shift: Floats | None = None  # only Hörmann and Başoğlu's shift under a t model, which does not scale with √W

    @classmethod
    def model(cls, factors: int, dof: float | None) -> Self:
        """The model's own distribution."""
        return cls(dof, np.zeros(factors), np.ones(factors), Gamma(dof / 2, 2 / dof) if dof else None)

    @property
    def factors(self) -> int:
        return len(self.location)

    @cached_property
    def is_model(self) -> bool:
        unmoved = self.shift is None and not self.location.any() and bool(np.all(self.spread == 1))
        return unmoved and self.mixing == Proposal.model(0, self.dof).mixing

    def innovations(self, rng: np.random.Generator, count: int) -> Draws:
        """ξ and W, for `place` to turn into draws."""
        normals = standard_normals(rng, count, self.factors)
        if self.mixing is None:
            return Draws(normals, np.ones(count))
        return Draws(normals, np.maximum(rng.gamma(self.mixing.shape, self.mixing.scale, count), SMALLEST_MIXING))

    def place(self, innovations: Draws) -> Draws:
        if self.is_model:
            return innovations
        normals = innovations.normals * self.spread
        normals += self._centres(innovations.mixing)
        return Draws(normals, innovations.mixing)

    def draw(self, rng: np.random.Generator, count: int) -> Draws:
        return self.place(self.innovations(rng, count))

    def log_weight(self, draws: Draws) -> Floats:
        """The log of the likelihood ratio: the model's density over this one."""
        if self.is_model:
            return np.zeros(len(draws))
        standard = draws.normals - self._centres(draws.mixing)
        standard /= self.spread
        log_ratio = (squared_lengths(standard) - squared_lengths(draws.normals)) / 2 + np.log(self.spread).sum()
        if self.mixing is None or self.dof is None:
            return log_ratio
        model, own = Gamma(self.dof / 2, 2 / self.dof), self.mixing
        return (
            log_ratio
            + (model.shape - own.shape) * np.log(draws.mixing)
            - (1 / model.scale - 1 / own.scale) * draws.mixing
            + (_log_normaliser(own) - _log_normaliser(model))
        )

    def _centres(self, mixing: Floats) -> Floats:
        if self.mixing is None:
            return self.location
        centres = np.outer(np.sqrt(mixing), self.location)
        return centres if self.shift is None else centres + self.shift


def squared_lengths(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def _log_normaliser(gamma: Gamma) -> float:
    return math.lgamma(gamma.shape) + gamma.shape * math.log(gamma.scale)
