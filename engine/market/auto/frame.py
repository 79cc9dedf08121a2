"""Axes that follow the tail, from a parabola fitted to each asset's ladder where the tail puts that asset.

The first axis is where the loss changes most. The others nearly diagonalise its curvature, so the loss is close to a
sum of terms in one coordinate each, which is what both a diagonal proposal and Sobol points handle best.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from engine.kernels.jit import Floats
from engine.market.auto.inputs import Inputs

_SCORES = ndtri((np.arange(32) + 0.5) / 32)
_TO_PARABOLA = np.linalg.pinv(np.column_stack([np.ones(32), _SCORES, _SCORES**2 / 2]))[1:].T
_TWISTS = np.tanh(np.linspace(0, 2.2, 45)), np.sinh(np.linspace(0, 6, 45))  # over the largest curvature


@dataclass(frozen=True)
class Frame:
    axes: Floats  # [factors, axes], the most important first
    root: Floats  # variates = root · coordinates
    slope: Floats  # the fitted quadratic's gradient at the origin, along each axis
    curvature: Floats  # its second derivative along each axis
    coupling: Floats  # and across each axis and the first
    scale: float  # the typical 1 / √(χ² / dof) in the tail; one for normal variates

    def coordinates(self, inputs: Floats) -> Floats:
        """The same inputs along the axes. One for the mixing variable stays as it is."""
        factors = len(self.axes)
        return np.column_stack([inputs[:, :factors] @ self.axes, inputs[:, factors:]])

    def pull(self, first: float) -> Floats:
        """The quadratic's gradient at this first coordinate."""
        return self.slope + self.coupling * first * self.scale


def fit_twist(pull: Floats, curvature: Floats, mean: Floats, mean_square: Floats) -> tuple[Floats, Floats]:
    """The means and variances of the likeliest normal with precisions 1 − θ · curvature and means along the pull.

    Two parameters stand for all the moments, whose noise in many dimensions would cost more than they gain.
    """
    size = max(float(np.abs(curvature).max()), 1e-300)
    thetas = _TWISTS[0] / curvature.max() if curvature.max() > size / 200 else _TWISTS[1] / size
    precisions = 1 - thetas[:, None] * curvature
    pull = pull / max(float(np.abs(pull).max()), 1e-300)
    alphas = max(float(pull @ mean), 0.0) / np.maximum((pull**2 / precisions).sum(axis=1), 1e-300)
    best = np.argmax((np.log(precisions) - precisions * mean_square).sum(axis=1) + alphas * (pull @ mean))
    return alphas[best] * pull / precisions[best], 1 / precisions[best]


def build_frame(inputs: Inputs, probes: Floats) -> Frame:
    """From tail scenarios, given as normal inputs."""
    root, scale = inputs.problem.shocks.root, float(np.median(inputs.scales(probes)))
    normals = probes[:, : inputs.factors]
    slopes, bends = _parabolas(inputs, root @ normals.T * scale)
    curvature, axes = np.linalg.eigh(root.T @ (bends[:, None] * root))
    slope, along = slopes @ root @ axes, normals @ axes
    mean, variance = fit_twist(slope, curvature, along.mean(axis=0), np.square(along).mean(axis=0))
    gradient, wobble = slope + scale * curvature * mean, (scale * curvature) ** 2 * variance

    lead = _leading_direction(gradient, wobble)
    turn = _reflection_onto(lead)
    importance = (gradient @ turn) ** 2 + wobble @ turn**2
    importance[np.argmax(np.abs(lead))] = np.inf
    turn = turn[:, np.argsort(-importance, kind="stable")]
    axes = axes @ turn
    return Frame(axes, root @ axes, slope @ turn, curvature @ turn**2, (curvature * turn[:, 0]) @ turn, scale)


def _parabolas(inputs: Inputs, variates: Floats) -> tuple[Floats, Floats]:
    """Each asset's slope at zero and second derivative, fitted over the range of its variate. Only ratios matter."""
    middle, spread = variates.mean(axis=1), np.maximum(variates.std(axis=1), 0.3)
    losses = inputs.loss_by_asset(middle[:, None] + spread[:, None] * _SCORES)
    slopes, bends = (losses / max(float(np.abs(losses).max()), 1e-300) @ _TO_PARABOLA).T
    return slopes / spread - middle * bends / spread**2, bends / spread**2


def _leading_direction(gradient: Floats, wobble: Floats) -> Floats:
    """The leading eigenvector of the gradient's mean outer product, g gᵀ + diag(wobble), by its secular equation."""
    squares = gradient**2 + 1e-12 * (gradient @ gradient + wobble.max()) + 1e-200
    gaps = wobble.max() - wobble + np.geomspace(squares[np.argmax(wobble)], squares.sum(), 200)[:, None]
    lead = np.copysign(np.sqrt(squares), gradient) / gaps[np.argmin(np.abs((squares / gaps).sum(axis=1) - 1))]
    return lead / np.linalg.norm(lead)


def _reflection_onto(direction: Floats) -> Floats:
    """Orthonormal columns, as near the identity as can be, of which one is this direction."""
    nearest = np.argmax(np.abs(direction))
    mirror = direction.copy()
    mirror[nearest] += np.sign(direction[nearest])
    turn = np.eye(len(direction)) - np.outer(mirror, mirror * (2 / (mirror @ mirror)))
    turn[:, nearest] = direction
    return turn
