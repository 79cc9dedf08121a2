"""Families of lines that fill the space of z. A line is drawn at random, and the place on it is integrated out.

Every family weighs a line by the model's density along it over the proposal's total on it, so the estimate is the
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
from engine.market.auto.proposal import Proposal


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

    def __init__(self, guide: Guide, proposal: Proposal) -> None:
        self.guide, self._root = guide, guide.frame.root
        self.adopt(proposal)

    def adopt(self, proposal: Proposal) -> None:
        """Take the distribution of the points that name the lines."""
        self.proposal, self.mixture = proposal, proposal.mixture()

    @property
    def dimensions(self) -> int:
        return self.mixture.means.shape[1]

    @abstractmethod
    def lines(self, points: Floats) -> Lines:
        """The lines that draws from `mixture` name."""

    @abstractmethod
    def log_weights(self, points: Floats, mixture: Mixture) -> Floats:
        """Minus the log of a mixture's total on the line that each point names."""

    @abstractmethod
    def locate(self, inputs: Floats) -> tuple[Floats, Floats]:
        """For scenarios given as normal inputs: the point that names the line of each, and its place on it."""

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
        super().__init__(guide, guide.propose(by_side=False).select(slice(1, None)))

    def lines(self, points: Floats) -> Lines:
        closeness = np.column_stack([np.zeros(len(points)), np.einsum("ij,ij->i", points, points)])
        log_weights = self.log_weights(points, self.mixture)
        return Lines(self._root[:, 1:] @ points.T, self._root[:, :1], closeness, log_weights)

    def log_weights(self, points: Floats, mixture: Mixture) -> Floats:
        return -mixture.log_density(points)

    def locate(self, inputs: Floats) -> tuple[Floats, Floats]:
        return inputs[:, 1:], inputs[:, 0]


class Rays(Geometry):
    """Rays from a point on the first axis. They integrate out the mixing variable of a t model too."""

    logarithmic = True

    def __init__(self, guide: Guide, centre: float) -> None:
        self.name = "rays from the centre of the loss's contours" if centre else "rays from the origin"
        self._centre = centre
        super().__init__(guide, guide.propose(centre, by_side=not centre).select(slice(guide.inputs.factors)))

    def adopt(self, proposal: Proposal) -> None:
        """Seen from the origin the first axis is open at both ends, so no component may be narrow along it."""
        floors = np.zeros(self.guide.inputs.factors)
        floors[0] = 0.0 if self._centre else 0.85
        super().adopt(proposal.floored(floors))

    def lines(self, points: Floats) -> Lines:
        units = points / np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
        closeness = np.column_stack([units[:, 0] * self._centre, np.full(len(units), self._centre**2)])
        log_weights = self.log_weights(points, self.mixture)
        return Lines(self._root[:, :1] * self._centre, self._root @ units.T, closeness, log_weights)

    def log_weights(self, points: Floats, mixture: Mixture) -> Floats:
        a, b, c = mixture.quadratic_forms(points)
        squares = np.einsum("ij,ij->i", points, points)[:, None]
        a, b = a / squares, b / np.sqrt(squares)
        _add_radial_integrals(a.ravel(), b.ravel(), float(points.shape[1]), totals := np.empty(a.size))
        return -log_sum_exp(c + totals.reshape(a.shape))

    def locate(self, inputs: Floats) -> tuple[Floats, Floats]:
        offsets = self.guide.inputs.spherical(inputs).copy()
        offsets[:, 0] -= self._centre
        return offsets, np.log(np.linalg.norm(offsets, axis=1))


def contour_centre(guide: Guide) -> float:
    """The point on the first axis that the loss's gradients in the tail most nearly point to, or away from."""
    frame = guide.frame
    z = guide.inputs.spherical(guide.pilot.inputs[guide.pick(guide.pilot, 256)])
    variates, step = frame.root @ z.T, 0.5 * frame.scale
    normals = (guide.inputs.loss_by_asset(variates + step) - guide.inputs.loss_by_asset(variates - step)).T @ frame.root
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    across = z[:, 0] - normals[:, 0] * np.einsum("ij,ij->i", normals, z)
    limit = 3 * math.sqrt(z.shape[1]) * frame.scale
    return float(np.clip(across.sum() / max((1 - normals[:, 0] ** 2).sum(), 1e-9), -limit, limit))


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
