"""Families of lines that fill the space of z. A line is drawn at random, and the place on it is integrated out.

The lines themselves, `parallel_lines` or `rays`, are importance sampled. Each is weighed by the model's density along
it over the proposal's total on it, so the estimate is the conditional expectation of plain importance sampling, given
the line.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from engine.kernels.elementary import exp, log
from engine.kernels.jit import Floats, kernel
from engine.market.loss.interface import Loss
from engine.market.methods.auto.cross_entropy import TailMixture
from engine.market.methods.auto.tuned_proposal import TunedProposal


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
