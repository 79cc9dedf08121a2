"""Axes that follow the tail, and the cross-entropy fit of a proposal along them."""

import math
from dataclasses import dataclass

import numpy as np

from engine.kernels.jit import Floats
from engine.market.auto.inputs import Inputs
from engine.market.auto.mixture import Mixture

_STEP = 0.7  # of the differences that give slopes and curvatures, in deviations of a variate
_CHAIN_LENGTH = 5.0  # Markov draws worth one independent draw
_OTHER_SIDE = 0.02  # a tail with this share on the other side of the first axis gets a component there


@dataclass(frozen=True)
class Frame:
    """The eigenvectors of the mean outer product of the loss's gradient in the tail, the most important first."""

    axes: Floats  # [factors, axes]
    root: Floats  # variates = root · coordinates
    probes: Floats  # [probes, axes]: tail scenarios z
    normals: Floats  # and the unit gradient at each
    curvature: Floats  # the loss's mean second derivative along each axis

    def coordinates(self, inputs: Floats) -> Floats:
        """The same inputs along the axes. One for the mixing variable stays as it is."""
        factors = len(self.axes)
        return np.column_stack([inputs[:, :factors] @ self.axes, inputs[:, factors:]])

    def fit(self, points: Floats, shares: Floats, *, by_side: bool = True) -> Mixture:
        """One normal component for weighted points, or two if they lie on both sides of the first axis."""
        points, shares = points[shares > 0], shares[shares > 0]
        above = points[:, 0] > 0
        share_above = float(shares[above].sum())
        inner = shares[np.abs(points[:, 0]) < 0.6].sum()
        apart = (
            by_side and _OTHER_SIDE < share_above < 1 - _OTHER_SIDE and inner < min(share_above, 1 - share_above) / 2
        )
        sides = [above, ~above] if apart else [slice(None)]
        fits = [self._fit_one(points[side], shares[side]) for side in sides]
        weights = np.array([shares[side].sum() for side in sides]) ** 0.8
        return Mixture(weights, np.array([mean for mean, _ in fits]), np.array([variance for _, variance in fits]))

    def _fit_one(self, points: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """The moments, drawn towards those of a delta-gamma twist: in many dimensions their noise would cost more."""
        shares, factors = shares / shares.sum(), len(self.axes)
        noise = min(_CHAIN_LENGTH * float(shares @ shares), 1.0)
        mean = shares @ points
        variance = (1 - noise) * (shares @ (points - mean) ** 2) + noise
        log_variance, rest = np.log(np.maximum(variance, 1e-4)), slice(1, factors)
        if factors > 4:
            log_variance[rest] = _shrink(log_variance[rest], [np.ones(factors - 1), self.curvature[rest]], 1.5 * noise)
            mean[rest] = _shrink(
                mean[rest], [self.normals.mean(axis=0)[rest]], noise * np.exp(log_variance[rest]).mean()
            )
        return mean, np.exp(log_variance)


def _shrink(values: Floats, guides: list[Floats], noise: float) -> Floats:
    """Regress on the guides, and keep of each residual only what stands out from the noise."""
    design = np.column_stack([guide / max(np.abs(guide).max(), 1e-300) for guide in guides])
    residual = values - design @ np.linalg.lstsq(design, values, rcond=1e-8)[0]
    squares = residual**2 + 1e-300
    noise = max(noise, min(float(np.median(squares)) / 0.455, 3 * noise))  # 0.455 is the median of χ²₁
    return values - residual * np.minimum(2 * math.log(len(values) + 1) * noise / squares, 1)


def build_frame(inputs: Inputs, probes: Floats) -> Frame:
    """From tail scenarios, given as normal inputs."""
    root, z = inputs.problem.shocks.root, inputs.spherical(probes)
    variates = root @ z.T
    step = _STEP * (
        1.0 if inputs.dof is None else np.sqrt((inputs.dof + (z * z).sum(axis=1)) / (inputs.dof + z.shape[1]))
    )
    below, at, above = (inputs.loss_by_asset(variates + k * step) for k in (-1, 0, 1))
    gradients = (above - below).T @ root
    lengths = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    gradients /= lengths[:, None]
    axes = _principal_axes(gradients)
    root = root @ axes
    bends = (above - 2 * at + below).sum(axis=1)
    return Frame(axes, root, z @ axes, gradients @ axes, bends @ root**2)


def _principal_axes(rows: Floats) -> Floats:
    count, dimensions = rows.shape
    if dimensions <= count:
        return np.ascontiguousarray(np.linalg.eigh(rows.T @ rows)[1][:, ::-1])
    # The rows span few of the dimensions, so the small eigenproblem gives all that is known; any axes do for the rest.
    leading = rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, ::-1]
    return np.linalg.qr(leading, mode="complete")[0]
