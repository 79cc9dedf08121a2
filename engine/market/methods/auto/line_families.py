"""Families of lines that fill the space of z. A line is drawn at random, and the place on it is integrated out.

Parallel lines are structural reliability's line sampling, and rays its directional sampling. Here the lines themselves
are importance sampled. Each is weighed by the model's density along it over the proposal's total on it, so the estimate
is the conditional expectation of plain importance sampling, given the line.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from engine.kernels.elementary import exp, log
from engine.kernels.jit import Floats, Ints, kernel
from engine.kernels.softmax import normalised
from engine.market.loss.interface import Loss
from engine.market.methods.auto.cross_entropy import TailMixture
from engine.market.methods.auto.tuned_proposal import TunedProposal

_CENTRE_PROBES = 128  # tail scenarios whose gradients place the centre of the contours
# Under a t model a centre must be this far out, over √axes, to differ from the origin. And it must be no further than
# this, over the tail's radius, or a few rays would have to carry all of the heavy tail behind it.
_NEAREST_CENTRE, _FARTHEST_CENTRE = 0.2, 1.5
_FLAT_CENTRE = 3.0  # over √axes: rays from further away are parallel lines
_FEW_AXES = (
    32  # in so few the mixture reaches each factor's far moves, and a second part would break Sobol's smoothness
)
_RADIAL_NODES, _RADIAL_STEP = np.linspace(-3.4, 1.9, 32, retstep=True)  # in asinh of widths: good to about 1e-9


@dataclass(frozen=True)
class Lines:
    """z = origin + r · direction, along the principal axes. One of the two is shared by all the lines."""

    origins: Floats  # as variates: [factor, lines or 1]
    directions: Floats
    closeness: Floats  # [lines, 3]: the coefficients of r², r and 1 in the square that sets the model's density
    log_weights: Floats  # minus the log of the proposal's total on each line

    def take(self, these: np.ndarray | slice) -> "Lines":
        origins, directions = (a if a.shape[1] == 1 else a[:, these] for a in (self.origins, self.directions))
        return Lines(origins, directions, self.closeness[these], self.log_weights[these])

    def variates(self, distances: Floats) -> Floats:
        """[factor, distances × lines]: every line at the first distance, then at the second, and so on."""
        out = np.empty((len(self.origins), len(distances), len(self.log_weights)))
        _step_along(np.ascontiguousarray(self.origins), np.ascontiguousarray(self.directions), distances.copy(), out)
        return out.reshape(len(out), -1)


class LineFamily(ABC):
    """A place v on a line is a function of its distance r that keeps the far ends within reach."""

    name: str
    _smoothness: float  # as measured on the papers' books: see `best_rate`

    def __init__(self, proposal: TunedProposal, mixture: TailMixture) -> None:
        self.proposal, self.distribution = proposal, proposal.distribution
        self._leading = self.distribution.variates(np.eye(1, self.distribution.axes))
        self.adopt(mixture)

    def adopt(self, mixture: TailMixture) -> None:
        """Take the distribution of the points that name the lines."""
        self.tail_mixture, self.mixture = mixture, mixture.whole()

    @property
    def best_rate(self) -> float:
        """The most that Sobol points add to the power at which the variance falls."""
        return self._smoothness / (6 + self.mixture.dimensions)

    def draw(self, uniforms: Floats) -> Floats:
        """Points that name lines."""
        return self.mixture.draw(uniforms)

    def improve(self, points: Floats, lines: Lines, values: Floats) -> None:
        """One cross-entropy step, from draws and their weighted values, which have a mean of one."""
        self.adopt(self.tail_mixture.improved(points, values))

    @abstractmethod
    def lines(self, points: Floats) -> Lines:
        """The lines that draws from `mixture` name."""

    @abstractmethod
    def log_weights(self, points: Floats) -> Floats:
        """Minus the log of the mixture's total on the line that each point names."""

    @abstractmethod
    def locate(self, scenarios: Floats) -> tuple[Floats, Floats]:
        """For the points of some scenarios: the point that names the line of each, and its place on it."""

    @abstractmethod
    def distances(self, places: Floats) -> Floats:
        """r at each v."""

    @abstractmethod
    def _density_terms(self, places: Floats) -> tuple[Floats, float]:
        """What all lines share of the log density at each v, and the density's degrees of freedom: zero for normal."""

    def densities(self, lines: Lines, places: Floats) -> Floats:
        """[line, place]: the model's density in v, times the line's weight."""
        (terms, dof), out = self._density_terms(places), np.empty((len(lines.log_weights), len(places)))
        _densities(lines.closeness, lines.log_weights, self.distances(places), terms, dof, self.distribution.axes, out)
        return out

    def losses(self, loss: Loss, lines: Lines, nodes: Floats) -> Floats:
        """[line, node]"""
        out, block = np.empty((len(lines.log_weights), len(nodes))), max(loss.chunk // len(nodes) // 8, 2) * 8
        for start in range(0, len(out), block):
            variates = lines.take(slice(start, start + block)).variates(self.distances(nodes))
            out[start : start + block] = loss(variates).reshape(len(nodes), -1).T
        return out


class Parallel(LineFamily):
    """Lines along the first axis, each named by a point less that coordinate. Under a t model v = asinh r."""

    name, _smoothness = "parallel lines along the tail's leading direction", 7.0

    def __init__(self, proposal: TunedProposal) -> None:
        distribution, self._heavy = proposal.distribution, proposal.distribution.dof is not None
        self._named_by = np.delete(np.arange(distribution.dimensions), distribution.first_axis)
        mixture = proposal.first_fit(by_side=False).marginal(self._named_by)
        if self._heavy:  # a line's term does not fall as the mixing variable moves either way
            mixture.floors[0] = 1.0
        super().__init__(proposal, mixture)
        far = proposal.far_moves if len(self._named_by) > _FEW_AXES and not self._heavy else None
        self._far = far.across(self._leading[:, 0]) if far else None
        self._across = np.sqrt(np.maximum(1 - self._leading**2, 1e-12))  # each origin's standard deviation

    def draw(self, uniforms: Floats) -> Floats:
        def directions(factors: Ints) -> Floats:
            return self.distribution.directions(factors)[:, 1:] / self._across[factors]

        return self._far.mixed_with(self.mixture, uniforms, None, directions) if self._far else super().draw(uniforms)

    def improve(self, points: Floats, lines: Lines, values: Floats) -> None:
        ratios = np.exp(self.mixture.log_density(points)[0] + lines.log_weights) if self._far else 1.0
        self.adopt(self.tail_mixture.improved(points, values, ratios))

    def lines(self, points: Floats) -> Lines:
        scales, squares = self.distribution.scales(points), np.einsum("ij,ij->i", points, points)
        origins = self.distribution.variates_at(np.insert(points, self.distribution.first_axis, 0.0, axis=1))
        logs = self.mixture.log_density(points)[0]
        if far := self._far:
            ratios = np.maximum(far.share * far.density_ratio(origins / self._across), 1e-300)
            logs = np.logaddexp(logs + math.log1p(-far.share), np.log(ratios) - squares / 2)
        closeness = np.column_stack([scales**-2, np.zeros(len(points)), squares])
        return Lines(origins, self._leading, closeness, -logs - np.log(scales))

    def log_weights(self, points: Floats) -> Floats:
        return self.lines(points).log_weights

    def locate(self, scenarios: Floats) -> tuple[Floats, Floats]:
        along = scenarios[:, self.distribution.first_axis] * self.distribution.scales(scenarios)
        return scenarios[:, self._named_by], np.arcsinh(along) if self._heavy else along

    def distances(self, places: Floats) -> Floats:
        return np.sinh(places) if self._heavy else places

    def _density_terms(self, places: Floats) -> tuple[Floats, float]:
        return np.log((np.cosh(places) if self._heavy else np.ones(len(places))) / math.sqrt(2 * math.pi)), 0.0


class Rays(LineFamily):
    """Rays from a point on the first axis, with v = log r. They integrate out the mixing variable of a t model too."""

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


def line_families(proposal: TunedProposal) -> Iterator[LineFamily]:
    """The families worth a trial, the likeliest winner first."""
    heavy, pilot = proposal.distribution.dof is not None, proposal.pilot
    if heavy:
        yield Rays(proposal, 0.0)
    yield Parallel(proposal)
    z = proposal.distribution.spherical(pilot.points[proposal.tail_sample(pilot, _CENTRE_PROBES)])
    centre, radius = _contour_centre(proposal, z), np.median(np.linalg.norm(z, axis=1))
    if not heavy or _NEAREST_CENTRE * math.sqrt(z.shape[1]) < abs(centre) < _FARTHEST_CENTRE * radius:
        yield Rays(proposal, centre)


def _contour_centre(proposal: TunedProposal, z: Floats) -> float:
    """The point on the first axis that the loss's gradients at these scenarios most nearly point to, or away from."""
    distribution, scale = proposal.distribution, proposal.axes.scale
    normals = _units(distribution.pulled_back(proposal.problem.ladder.gradient(distribution.variates(z), scale)))
    across = z[:, 0] - normals[:, 0] * np.einsum("ij,ij->i", normals, z)
    limit = _FLAT_CENTRE * math.sqrt(z.shape[1]) * scale
    return float(np.clip(across.sum() / max((1 - normals[:, 0] ** 2).sum(), 1e-9), -limit, limit))


def _units(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), 1e-300)[:, None]


@kernel
def _step_along(origins: Floats, directions: Floats, distances: Floats, out: Floats) -> None:
    for a in range(len(out)):
        for k in range(len(distances)):
            if origins.shape[1] == 1:
                for i in range(out.shape[2]):
                    out[a, k, i] = origins[a, 0] + distances[k] * directions[a, i]
            else:
                for i in range(out.shape[2]):
                    out[a, k, i] = origins[a, i] + distances[k] * directions[a, 0]


@kernel
def _densities(
    closeness: Floats, log_weights: Floats, distances: Floats, terms: Floats, dof: float, axes: int, out: Floats
) -> None:
    for i in range(len(out)):
        a, b, c, weight = closeness[i, 0], closeness[i, 1], closeness[i, 2], log_weights[i]
        if dof == 0.0:
            for k in range(len(distances)):
                out[i, k] = exp(weight + terms[k] - 0.5 * ((a * distances[k] + b) * distances[k] + c))
        else:
            for k in range(len(distances)):
                square = (a * distances[k] + b) * distances[k] + c
                out[i, k] = exp(weight + terms[k] - 0.5 * (dof + axes) * log(1.0 + square / dof))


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
