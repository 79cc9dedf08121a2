"""Integrating one variable out (Chan and Kroese's conditional Monte Carlo, along any line).

With every obligor's own noise drawn, each probit is linear along a line through the factors or along the mixing
variable, so each obligor crosses into or out of default once. One pass over the book gives the exact loss at every node
of a fine grid on the line. The grid has a random offset, so the sum over its nodes is unbiased.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from engine.credit.book import LoanBook
from engine.credit.crossings import Crossings, find_slots
from engine.credit.line_lgds import LOSSES_PER_TARGET, MOST_TARGETS, TrueLosses
from engine.credit.own_noise import OwnNoise
from engine.credit.proposal import FactorDraws
from engine.credit.sampler import Needs
from engine.importance.targets import Target
from engine.kernels.jit import Floats, Singles
from engine.sampling.mixing import mixing_variable

_NODES_PER_E = 7  # nodes within which the tail probability changes by a factor of e
_LEAST_INDEX = 2.0  # even a likely loss has a tail that falls about this fast
_MIXING_MARGIN = 1.5  # the mixing variable's density is skewed, so its steep side needs more
_VALUES_AT_ONCE = 2**18  # fewer would spend more on packing the loadings than on multiplying by them
_FLAT = 1e-18  # a smaller slope is no different from none, and its inverse would overflow a single
_COARSER_WITH_LGD = 2  # a node then costs far more, and the LGDs' own noise hides that of a wider step
_MOST_NODES, _COARSER = 2048, 3  # any number is unbiased, so a pilot makes do with a third


@dataclass(frozen=True)
class LineSampler:
    book: LoanBook  # with one row per obligor
    basis: Floats  # [drawn coordinate, point's coordinate], at right angles to the line
    heading: Floats  # the drivers' change along the line
    mixing: bool  # the line is r, with nodes evenly spaced in log r
    low: float
    high: float
    nodes: int
    targets: Floats = field(default_factory=lambda: np.zeros(0))  # near which random LGDs are worked out
    exact: bool = True

    needs: ClassVar = Needs(pilot=96, pilot_seconds=0.003, first_round=512, replicates=True)

    @classmethod
    def through_factors(cls, book: LoanBook, direction: Floats, index: float, negligible: float) -> "LineSampler":
        book, reach = _one_by_one(book), -float(special.ndtri(negligible))
        heading = np.append([0.0, 0.0], direction[book.first_factor :])
        nodes = math.ceil(2 * reach * max(index, _LEAST_INDEX) * _NODES_PER_E)
        return cls(book, linalg.null_space(direction[None]).T, heading, False, -reach, reach, min(nodes, _MOST_NODES))

    @classmethod
    def along_mixing(cls, book: LoanBook, negligible: float) -> "LineSampler":
        book, reach = _one_by_one(book), -float(special.ndtri(negligible))
        dof = book.dof
        assert dof is not None
        low, high = np.log(mixing_variable(dof).root(np.array([-reach, reach])))
        nodes = math.ceil((high - low) * min(dof, reach * math.sqrt(dof)) * _NODES_PER_E * _MIXING_MARGIN)
        heading = np.eye(1, len(book.probits), 1)[0]
        return cls(book, np.eye(book.dimensions)[1:], heading, True, low, high, min(nodes, _MOST_NODES))

    @property
    def seconds(self) -> float:
        passes = 1 + (self.book.lgd is not None) * (1 + LOSSES_PER_TARGET * len(self.targets))
        return 2e-6 + passes * (3e-9 * self.book.rows + 2e-8 * self.nodes)

    @cached_property
    def _in_singles(self) -> tuple[Singles, Singles]:
        """The probits, and one over their slopes along the line. Six digits place a default well within a step."""
        slopes = self.heading @ self.book.probits
        slopes[np.abs(slopes) < _FLAT] = _FLAT
        return np.clip(self.book.probits, -1 / _FLAT, 1 / _FLAT).astype(np.float32), (1 / slopes).astype(np.float32)

    @cached_property
    def _lgd_terms(self) -> tuple[Singles, Floats]:
        assert self.book.lgd is not None
        return self.book.lgd.loadings.astype(np.float32), self.heading[2:] @ self.book.lgd.loadings

    def aimed_at(self, targets: list[Target]) -> "LineSampler":
        """Leaving out those that are there only for their part in a mean excess."""
        losses = np.sort([target.loss for target in targets if target.stakes[0]])
        spread_out = np.linspace(0, len(losses) - 1, min(len(losses), MOST_TARGETS)).round().astype(int)
        nodes = self.nodes if self.book.lgd is None else self.nodes // _COARSER_WITH_LGD
        return replace(self, targets=losses[spread_out], nodes=nodes)

    def coarsened(self) -> "LineSampler":
        """For a pilot: with fewer nodes, and no correction for random LGDs."""
        return replace(self, nodes=self.nodes // _COARSER, exact=False)

    def sample(
        self, draws: FactorDraws, rng: np.random.Generator, noise: OwnNoise | None = None
    ) -> tuple[Floats, Floats]:
        """Without `noise`, as for a pilot, the lines are one replicate."""
        noise = noise or OwnNoise(lambda *_: rng)
        losses, weights = zip(*(self._outcomes(lines, rng) for lines in self.crossings(draws, rng, noise)), strict=True)
        return np.concatenate(losses), np.concatenate(weights)

    def _outcomes(self, lines: Crossings, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if self.book.lgd is None:
            return lines.losses(self.book.size), lines.weights
        true = TrueLosses(self.book, *self._lgd_terms, lines, rng)
        guesses = true.guesses(self.targets)
        return true.corrected(guesses, self.targets) if self.exact else (guesses, lines.weights)

    def crossings(self, draws: FactorDraws, rng: np.random.Generator, noise: OwnNoise) -> Iterator[Crossings]:
        """A few lines at a time."""
        drivers, step = self.book.drivers(draws.points @ self.basis), (self.high - self.low) / self.nodes
        if self.mixing:
            drivers[:, 1] = 0.0
        starts = self.low + step * rng.random(len(drivers))
        places = starts[:, None] + step * np.arange(self.nodes)
        weights = step * np.exp(self._log_density(places) + draws.log_weights[:, None])
        (probits, per_slope), block = self._in_singles, max(_VALUES_AT_ONCE // self.book.rows, 2)
        for first in range(0, len(drivers), block):
            part = slice(first, first + block)
            words = noise.words(np.arange(len(drivers))[part], self.book.rows)
            at_zero = drivers[part].astype(np.float32) @ probits
            slots = find_slots(words, at_zero, per_slope, self.mixing, starts[part], step, self.nodes)
            yield Crossings(drivers[part], words, slots, places[part], weights[part])

    def _log_density(self, t: Floats) -> Floats:
        if not self.mixing or self.book.dof is None:
            return -t * t / 2 - math.log(2 * math.pi) / 2
        return mixing_variable(self.book.dof).log_density(2 * t) + math.log(2)


def _one_by_one(book: LoanBook) -> LoanBook:
    if (book.count == 1).all():
        return book
    rows = np.repeat(np.arange(book.rows), book.count.astype(np.int64))
    return book.take(rows, np.ones(len(rows)))
