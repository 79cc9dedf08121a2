"""Families of lines that fill the space of z. A line is drawn at random, and the place on it is integrated out.

Both families weigh a line by the model's density along it over the proposal's total on it, so the estimate is the
conditional expectation of plain importance sampling, given the line.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from engine.kernels.elementary import exp, log
from engine.kernels.jit import Floats, kernel
from engine.market.auto.guide import Guide
from engine.market.auto.mixture import Mixture, log_sum_exp


@dataclass(frozen=True)
class Lines:
    """z = origin + r · direction, along the frame's axes. One of the two is shared by all the lines."""

    origins: Floats  # as variates: [assets, lines or 1]
    directions: Floats
    closeness: Floats  # [lines, 2]: |z|² = r² + 2 closeness[0] r + closeness[1]
    log_weights: Floats  # minus the log of the proposal's total on each line

    def take(self, these: np.ndarray | slice) -> "Lines":
        origins, directions = (a if a.shape[1] == 1 else a[:, these] for a in (self.origins, self.directions))
        return Lines(origins, directions, self.closeness[these], self.log_weights[these])

    def variates(self, distances: Floats) -> Floats:
        """[assets, distances × lines]: every line at the first distance, then at the second, and so on."""
        return (self.origins[:, None] + distances[:, None] * self.directions[:, None]).reshape(len(self.origins), -1)


class Geometry(ABC):
    """A place v on a line is its distance r, or for rays the logarithm of that."""

    name: str
    logarithmic: bool
    _proposal: Mixture

    def __init__(self, guide: Guide) -> None:
        self.guide, self._root = guide, guide.frame.root

    @property
    def dimensions(self) -> int:
        return self._proposal.means.shape[1]

    @abstractmethod
    def draw(self, uniforms: Floats) -> Lines:
        """Random lines from uniforms [lines, dimensions]."""

    @abstractmethod
    def through(self, z: Floats) -> Lines:
        """The line that each scenario lies on."""

    @abstractmethod
    def places(self, z: Floats) -> Floats:
        """Where each scenario lies on its line."""

    def distances(self, places: Floats) -> Floats:
        return np.exp(places) if self.logarithmic else places

    def densities(self, lines: Lines, places: Floats) -> Floats:
        """[lines, places]: the model's density in v, times the line's weight."""
        factors, dof = self.guide.inputs.factors, self.guide.inputs.dof
        terms = factors * places if self.logarithmic else np.full(len(places), -0.5 * math.log(2 * math.pi))
        if dof is not None:
            terms = terms + gammaln((dof + factors) / 2) - gammaln(dof / 2) - factors / 2 * math.log(dof / 2)
        out = np.empty((len(lines.log_weights), len(places)))
        _densities(lines.closeness, lines.log_weights, self.distances(places), terms, dof or 0.0, factors, out)
        return out


class Parallel(Geometry):
    """Lines along the first axis, for normal variates."""

    name, logarithmic = "parallel lines along the tail's leading direction", False

    def __init__(self, guide: Guide) -> None:
        super().__init__(guide)
        whole = guide.blend(guide.fit(guide.coordinates, by_side=False), np.zeros(guide.inputs.factors), guide.spikes)
        self._proposal = whole.select(slice(1, None))

    def draw(self, uniforms: Floats) -> Lines:
        return self._across(self._proposal.draw(uniforms))

    def through(self, z: Floats) -> Lines:
        return self._across(z[:, 1:])

    def places(self, z: Floats) -> Floats:
        return z[:, 0]

    def _across(self, rest: Floats) -> Lines:
        closeness = np.column_stack([np.zeros(len(rest)), np.einsum("ij,ij->i", rest, rest)])
        return Lines(self._root[:, 1:] @ rest.T, self._root[:, :1], closeness, -self._proposal.log_density(rest))


class Rays(Geometry):
    """Rays from one centre. From the origin, they integrate out the mixing variable of a t model too."""

    logarithmic = True

    def __init__(self, guide: Guide, centre: Floats) -> None:
        super().__init__(guide)
        self.name = "rays from the centre of the loss's contours" if centre.any() else "rays from the origin"
        self._centre, factors = centre, guide.inputs.factors
        offsets = guide.inputs.spherical(guide.coordinates) - centre
        # Only a point's direction matters, so the fit sees all at one distance, with the spread that a normal has.
        offsets *= (math.sqrt(factors + centre @ centre) / np.linalg.norm(offsets, axis=1))[:, None]
        if not centre.any():
            offsets *= np.sqrt(guide.rng.chisquare(factors, (len(offsets), 1)) / factors)
        fitted = guide.fit(offsets)
        widths = np.maximum(fitted.variances, 0.5 * np.median(fitted.variances, axis=1, keepdims=True))
        spikes = Mixture.shifted(guide.spikes.shares, guide.spikes.means[:, :factors] - centre)
        self._proposal = guide.blend(Mixture(fitted.shares, fitted.means, widths), -centre, spikes)

    def draw(self, uniforms: Floats) -> Lines:
        return self._towards(self._proposal.draw(uniforms))

    def through(self, z: Floats) -> Lines:
        return self._towards(z - self._centre)

    def places(self, z: Floats) -> Floats:
        return np.log(np.linalg.norm(z - self._centre, axis=1))

    def _towards(self, offsets: Floats) -> Lines:
        offsets /= np.sqrt(np.einsum("ij,ij->i", offsets, offsets))[:, None]
        a, b, c = self._proposal.quadratic_forms(offsets)
        _add_radial_integrals(a.ravel(), b.ravel(), float(offsets.shape[1]), totals := np.empty(a.size))
        centre = self._centre
        closeness = np.column_stack([offsets @ centre, np.full(len(offsets), centre @ centre)])
        log_totals = log_sum_exp(c + totals.reshape(a.shape))
        return Lines(self._root @ centre[:, None], self._root @ offsets.T, closeness, -log_totals)


def contour_centre(guide: Guide) -> Floats:
    """The point on the tail's mean direction that the loss's gradients most nearly point to, or away from."""
    probes, normals = guide.frame.probes, guide.frame.normals
    heading = normals.mean(axis=0)
    heading /= max(float(np.linalg.norm(heading)), 1e-300)
    along = normals @ heading
    across = probes @ heading - along * np.einsum("ij,ij->i", normals, probes)
    limit = 3 * math.sqrt(len(heading))
    return heading * np.clip(across.sum() / max((1 - along**2).sum(), 1e-9), -limit, limit)


@kernel
def _densities(
    closeness: Floats, log_weights: Floats, distances: Floats, terms: Floats, dof: float, factors: int, out: Floats
) -> None:
    for i in range(len(out)):
        twice, least, weight = 2 * closeness[i, 0], closeness[i, 1], log_weights[i]
        if dof == 0.0:
            for k in range(len(distances)):
                out[i, k] = exp(weight + terms[k] - 0.5 * ((distances[k] + twice) * distances[k] + least))
        else:
            for k in range(len(distances)):
                square = (distances[k] + twice) * distances[k] + least
                out[i, k] = exp(weight + terms[k] - 0.5 * (dof + factors) * log(1.0 + square / dof))


_SPREAD = np.sinh(np.linspace(-3.4, 1.9, 32))
_SPREAD_WEIGHTS = np.sqrt(1 + _SPREAD**2) * (5.3 / 31)


@kernel
def _add_radial_integrals(a: Floats, b: Floats, power: float, out: Floats) -> None:
    """log ∫ r^(power − 1) exp(b r − a r² / 2) dr, by the trapezoid rule in a stretched log r about the peak."""
    total, peaks, widths = np.zeros(len(a)), np.empty(len(a)), np.empty(len(a))
    for i in range(len(a)):
        peaks[i] = (b[i] + math.sqrt(b[i] * b[i] + 4 * a[i] * power)) / (2 * a[i])
        widths[i] = 2.0 / math.sqrt(power + a[i] * peaks[i] * peaks[i])
    for k in range(len(_SPREAD)):
        for i in range(len(a)):
            v, peak = _SPREAD[k] * widths[i], peaks[i]
            r = peak * exp(v)
            total[i] += _SPREAD_WEIGHTS[k] * exp(power * v + (r - peak) * (b[i] - 0.5 * a[i] * (r + peak)))
    for i in range(len(a)):
        peak = peaks[i]
        out[i] = log(total[i] * widths[i]) + power * log(peak) + peak * (b[i] - 0.5 * a[i] * peak)
