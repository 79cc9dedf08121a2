"""Integrating one variable out (Chan and Kroese's conditional Monte Carlo, along any line).

With every obligor's own noise drawn, each probit is linear along a line through the factors or along the mixing
variable, so each obligor crosses into or out of default once. One pass over the book gives the exact loss at every node
of a fine grid on the line. The grid has a random offset, so the sum over its nodes is unbiased.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from engine.credit.book import LoanBook
from engine.credit.own_noise import OwnNoise, Words, keys_from, stratified
from engine.credit.proposal import FactorDraws
from engine.kernels.elementary import clamp, single_log
from engine.kernels.jit import Floats, Singles, inline, kernel
from engine.kernels.normal import to_single_scores
from engine.sampling.mixing import mixing_variable

_NODES_PER_E = 7  # nodes within which the tail probability changes by a factor of e
_LEAST_INDEX = 2.0  # even a likely loss has a tail that falls about this fast
_MIXING_MARGIN = 1.5  # the mixing variable's density is skewed, so its steep side needs more
_VALUES_AT_ONCE = 2**18  # fewer would spend more on packing the loadings than on multiplying by them
_FLAT = 1e-18  # a smaller slope is no different from none, and its inverse would overflow a single
_LANES = 4  # neighbouring obligors are summed apart, so that one addition need not wait for the last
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
        return 2e-6 + 3e-9 * self.book.rows + 2e-8 * self.nodes

    @cached_property
    def _in_singles(self) -> tuple[Singles, Singles]:
        """The probits, and one over their slopes along the line. Six digits place a default well within a step."""
        slopes = self.heading @ self.book.probits
        slopes[np.abs(slopes) < _FLAT] = _FLAT
        return np.clip(self.book.probits, -1 / _FLAT, 1 / _FLAT).astype(np.float32), (1 / slopes).astype(np.float32)

    def coarsened(self) -> "LineSampler":
        """With fewer nodes, for a pilot."""
        return replace(self, nodes=self.nodes // _COARSER)

    def sample(
        self, draws: FactorDraws, rng: np.random.Generator, noise: OwnNoise | None = None
    ) -> tuple[Floats, Floats]:
        """Without `noise`, as for a pilot, the lines are one replicate."""
        book, step = self.book, (self.high - self.low) / self.nodes
        noise = noise or stratified(keys_from(rng, 1, book.rows), 0, len(draws.points))
        drivers = book.drivers(draws.points @ self.basis)
        if self.mixing:
            drivers[:, 1] = 0.0
        starts = self.low + step * rng.random(len(drivers))
        losses, block = np.empty((len(drivers), self.nodes)), max(_VALUES_AT_ONCE // book.rows, 2)
        probits, per_slope = self._in_singles
        for first in range(0, len(drivers), block):
            part = slice(first, first + block)
            at_zero = drivers[part].astype(np.float32) @ probits
            _sweep(
                noise(np.arange(len(drivers))[part]),
                at_zero,
                per_slope,
                book.size,
                self.mixing,
                starts[part],
                step,
                losses[part],
            )
        places = starts[:, None] + step * np.arange(self.nodes)
        return losses, step * np.exp(self._log_density(places) + draws.log_weights[:, None])

    def _log_density(self, t: Floats) -> Floats:
        if not self.mixing or self.book.dof is None:
            return -t * t / 2 - math.log(2 * math.pi) / 2
        return mixing_variable(self.book.dof).log_density(2 * t) + math.log(2)


def _one_by_one(book: LoanBook) -> LoanBook:
    if (book.count == 1).all():
        return book
    rows = np.repeat(np.arange(book.rows), book.count.astype(np.int64))
    return book.take(rows, np.ones(len(rows)))


@kernel
def _sweep(
    words: Words,
    probits: Singles,
    per_slope: Singles,
    size: Floats,
    logarithmic: bool,
    starts: Floats,
    step: float,
    losses: Floats,
) -> None:
    """Fill `losses`[draw, node] at starts + node · step. `probits` hold where the line's variable is zero.

    Each obligor's own noise takes its sign and its size from a random 32-bit word.
    """
    nodes, rows = losses.shape[1], len(size)
    crossing, work, slot = np.empty(rows, np.float32), np.empty(rows, np.float32), np.empty(rows, np.uint32)
    zero, last, leaving, per_step = np.float32(0), np.float32(nodes), np.float32(nodes + 1), np.float32(1 / step)
    for n in range(len(probits)):
        probit, start, keys, code = probits[n], np.float32(starts[n]), words.keys[words.owners[n]], words.codes[n]
        for i in range(rows):
            crossing[i] = (np.float32(np.int32((keys[i] ^ code) & 0x7FFFFFFF)) + np.float32(0.5)) * np.float32(2.0**-32)
        to_single_scores(crossing, work)
        for i in range(rows):
            crossing[i] = ((crossing[i] if keys[i] ^ code < 0 else -crossing[i]) - probit[i]) * per_slope[i]
        if logarithmic:
            for i in range(rows):
                crossing[i] = single_log(crossing[i])
        for i in range(rows):
            after = clamp(np.ceil((crossing[i] - start) * per_step), zero, last)
            slot[i] = np.int32(after + (zero if per_slope[i] > 0 else leaving)) * _LANES + (np.int32(i) & (_LANES - 1))
        # Those that enter default and those that leave it are summed apart, so that nothing is ever subtracted.
        changes = np.zeros((2 * nodes + 2) * _LANES)
        for i in range(rows):
            changes[slot[i]] += size[i]
        entered = staying = 0.0
        for k in range(nodes):
            entered += _lanes(changes, k)
            losses[n, k] = entered
        for k in range(nodes - 1, -1, -1):
            staying += _lanes(changes, nodes + 2 + k)
            losses[n, k] += staying


@inline
def _lanes(changes: Floats, slot: int) -> float:
    total = 0.0
    for lane in range(_LANES):
        total += changes[slot * _LANES + lane]
    return total
