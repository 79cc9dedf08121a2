"""Rays from a point on the first axis: structural reliability's directional sampling."""

import math

import numpy as np
from scipy.special import gammaln

from engine.kernels.elementary import exp, log
from engine.kernels.jit import Floats, kernel
from engine.kernels.softmax import normalised
from engine.market.methods.auto.line_families import LineFamily, Lines
from engine.market.methods.auto.tuned_proposal import TunedProposal

_CENTRE_PROBES = 128  # tail scenarios whose gradients place the centre of the contours
# Under a t model a centre must be this far out, over √axes, to differ from the origin. And it must be no further than
# this, over the tail's radius, or a few rays would have to carry all of the heavy tail behind it.
_NEAREST_CENTRE, _FARTHEST_CENTRE = 0.2, 1.5
_FLAT_CENTRE = 3.0  # over √axes: rays from further away are parallel lines
_RADIAL_NODES, _RADIAL_STEP = np.linspace(-3.4, 1.9, 32, retstep=True)  # in asinh of widths: good to about 1e-9


class Rays(LineFamily):
    """Here v = log r. Rays integrate out the mixing variable of a t model too."""

    _smoothness = 3.5

    def __init__(self, proposal: TunedProposal, centre: float) -> None:
        mixture = proposal.first_fit(by_side=not centre, centre=centre)
        super().__init__(proposal, mixture.marginal(slice(proposal.distribution.first_axis, None)))
        self.name = "rays from the centre of the loss's contours" if centre else "rays from the origin"
        self._centre = centre

    def lines(self, points: Floats) -> Lines:
        units = _units(points)
        closeness = np.tile([1.0, 0.0, self._centre**2], (len(units), 1))
        closeness[:, 1] = 2 * self._centre * units[:, 0]
        directions = self.distribution.variates(units)
        return Lines(self._leading * self._centre, directions, closeness, self._log_weights_of(units))

    def log_weights(self, points: Floats) -> Floats:
        return self._log_weights_of(_units(points))

    def _log_weights_of(self, units: Floats) -> Floats:
        a, b, c = self.mixture.exponents(units)
        _radial_integrals(a.ravel(), b.ravel(), float(units.shape[1]), totals := np.empty(a.size))
        return -normalised(c + totals.reshape(a.shape))[0]

    def locate(self, scenarios: Floats) -> tuple[Floats, Floats]:
        offsets = self.distribution.spherical(scenarios).copy()
        offsets[:, 0] -= self._centre
        return offsets, np.log(np.linalg.norm(offsets, axis=1))

    def distances(self, places: Floats) -> Floats:
        return np.exp(places)

    def _density_terms(self, places: Floats) -> tuple[Floats, float]:
        axes, dof = self.distribution.axes, self.distribution.dof
        if dof is None:
            return axes * places, 0.0
        return axes * (places - math.log(dof / 2) / 2) + gammaln((dof + axes) / 2) - gammaln(dof / 2), dof


def contour_centre(proposal: TunedProposal) -> float | None:
    """The point on the first axis that the loss's gradients in the tail most nearly point to, or away from.

    None if rays from there would not serve a t model.
    """
    distribution, scale, pilot = proposal.distribution, proposal.axes.scale, proposal.pilot
    z = distribution.spherical(pilot.points[proposal.tail_sample(pilot, _CENTRE_PROBES)])
    normals = _units(distribution.pulled_back(proposal.problem.ladder.gradient(distribution.variates(z), scale)))
    across = z[:, 0] - normals[:, 0] * np.einsum("ij,ij->i", normals, z)
    limit = _FLAT_CENTRE * math.sqrt(distribution.axes) * scale
    centre = float(np.clip(across.sum() / max((1 - normals[:, 0] ** 2).sum(), 1e-9), -limit, limit))
    nearest = _NEAREST_CENTRE * math.sqrt(distribution.axes)
    farthest = _FARTHEST_CENTRE * np.median(np.linalg.norm(z, axis=1))
    return centre if distribution.dof is None or nearest < abs(centre) < farthest else None


def _units(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), 1e-300)[:, None]


@kernel
def _radial_integrals(a: Floats, b: Floats, power: float, out: Floats) -> None:
    """log ∫ r^(power − 1) exp(b r − a r² / 2) dr, by the trapezoid rule in a stretched log r about the peak."""
    total, peaks, widths = np.zeros(len(a)), np.empty(len(a)), np.empty(len(a))
    for i in range(len(a)):
        peaks[i] = (b[i] + math.sqrt(b[i] * b[i] + 4 * a[i] * power)) / (2 * a[i])
        widths[i] = 2.0 / math.sqrt(power + a[i] * peaks[i] * peaks[i])
    for node in _RADIAL_NODES:
        offset, weight = math.sinh(node), math.cosh(node) * _RADIAL_STEP
        for i in range(len(a)):
            v, peak = offset * widths[i], peaks[i]
            r = peak * exp(v)
            total[i] += weight * exp(power * v + (r - peak) * (b[i] - 0.5 * a[i] * (r + peak)))
    for i in range(len(a)):
        peak = peaks[i]
        out[i] = log(total[i] * widths[i]) + power * log(peak) + peak * (b[i] - 0.5 * a[i] * peak)
