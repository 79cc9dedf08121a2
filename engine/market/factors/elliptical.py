"""The joint distribution of the variates: t = root · z, for z standard normal or that over √W, with W = χ²(ν) / ν.

Samplers work with a *point* of independent standard normals: under a t model the score of W, and then those of z.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, special

from engine.kernels.jit import Floats, Ints
from engine.market.factors.low_rank import LowRankUpdate, Matrix, completed
from engine.sampling.mixing import mixing_variable

_MANY_AXES = 64  # from here on, single precision repays the conversions
_NEW_DIRECTION = 1e-6  # the least part of a unit vector, outside a subspace, that widens it


def variate_tail(dof: float | None, edges: Floats) -> Floats:
    """The chance that one variate, standard normal or unscaled Student t, is above each edge."""
    return special.ndtr(-edges) if dof is None else special.stdtr(dof, -edges)


@dataclass(frozen=True)
class Elliptical:
    root: Matrix  # [factor, axis]
    dof: float | None  # ν; None for normal variates

    @property
    def factors(self) -> int:
        return self.root.shape[0]

    @property
    def moving(self) -> np.ndarray:
        """Whether each factor moves at all."""
        if isinstance(self.root, LowRankUpdate):
            return (np.diff(self.root.base.indptr) > 0) | self.root.left.any(axis=1)
        return np.count_nonzero(self.root, axis=1) > 0

    @property
    def axes(self) -> int:
        return self.root.shape[1]

    @property
    def first_axis(self) -> int:
        """Where the normals of z start in a point."""
        return int(self.dof is not None)

    @property
    def dimensions(self) -> int:
        return self.first_axis + self.axes

    @property
    def seconds_per_draw(self) -> float:
        """A rough cost of `variates`."""
        return 4e-11 * self.root.size + 2e-9 * self.factors * isinstance(self.root, LowRankUpdate)

    def scales(self, points: Floats) -> Floats:
        """1 / √W."""
        return np.ones(len(points)) if self.dof is None else 1 / mixing_variable(self.dof).root(points[:, 0])

    def spherical(self, points: Floats) -> Floats:
        """z [m, axis]."""
        return points if self.dof is None else points[:, 1:] * self.scales(points)[:, None]

    def variates(self, z: Floats) -> Floats:
        """t [factor, m], to six digits or more."""
        return self._product(z).astype(float, copy=False)

    def variates_at(self, points: Floats) -> Floats:
        return self.variates(points) if self.dof is None else self._product(points[:, 1:]) * self.scales(points)

    def _product(self, z: Floats) -> np.ndarray:
        if self._single_root is None:
            return self.root @ z.T
        return self._single_root @ z.astype(np.float32).T

    @cached_property
    def _single_root(self) -> np.ndarray | None:
        large = isinstance(self.root, np.ndarray) and self.axes >= _MANY_AXES
        return np.asarray(self.root, np.float32) if large else None

    def pulled_back(self, gradients: Floats) -> Floats:
        """Gradients in t [factor, m] as gradients in z [m, axis]."""
        return gradients.T @ self.root

    def directions(self, factors: Ints) -> Floats:
        """The unit vectors in z along which these factors' variates grow."""
        return self.root[factors]

    def diagonalised(self, gradient: Floats, hessian: sparse.csr_array) -> tuple[Floats, Floats, Matrix]:
        """A quadratic in t along the axes of z that diagonalise it, GHS (6): its slopes, curvatures and those axes."""
        if isinstance(self.root, LowRankUpdate):
            axes = completed(_ritz_vectors(self.root, gradient, hessian))
            return gradient @ self.root @ axes, (self.root @ axes).diagonal_of(hessian), axes
        curvatures, basis = np.linalg.eigh(self.root.T @ (hessian @ self.root))
        return gradient @ self.root @ basis, curvatures, basis

    def rotated(self, basis: Matrix) -> "Elliptical":
        """The same distribution, with z along the columns of an orthogonal matrix."""
        return Elliptical(self.root @ basis, self.dof)


def _ritz_vectors(root: LowRankUpdate, gradient: Floats, hessian: sparse.csr_array) -> Floats:
    """The quadratic's eigenvectors within the span of its gradient, the common axes and their images: Rayleigh–Ritz.

    Outside that span each axis is nearly one factor's own, and the small terms across two of them are left out.
    """
    common = root.right.T
    spanning = np.column_stack([common, gradient @ root, root.T @ (hessian @ (root @ common))])
    span = linalg.orth(spanning / np.maximum(np.linalg.norm(spanning, axis=0), 1e-300), _NEW_DIRECTION)
    variates = root @ span
    return span @ np.linalg.eigh(variates.T @ (hessian @ variates))[1]
