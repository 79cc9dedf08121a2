"""Where along a line each obligor crosses into or out of default, and the losses that follow at the line's nodes.

An obligor's *slot* is the first node at which it is in default. For one that leaves default along the line, it is the
number of nodes plus one, plus the first node at which it is no longer in default.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.credit.own_noise import Words, tail_of
from engine.kernels.elementary import clamp, single_log
from engine.kernels.jit import Floats, Singles, inline, kernel
from engine.kernels.normal import to_single_scores

Slots = NDArray[np.uint32]
_LANES = 4  # neighbouring obligors are summed apart, so that one addition need not wait for the last


class Crossings(NamedTuple):
    """Of some lines."""

    drivers: Floats  # [line, driver], where the line's variable is zero
    words: Words
    slots: Slots  # [line, obligor]
    places: Floats  # [line, node]
    weights: Floats

    def losses(self, sizes: Floats) -> Floats:
        """[line, node]"""
        return self.by_group(sizes, _lanes(len(sizes)), _LANES) @ np.ones(_LANES)

    def by_group(self, sizes: Floats, groups: Slots, count: int) -> Floats:
        """[line, node, group]"""
        _sum_up(self.slots, sizes, groups, out := np.empty((*self.places.shape, count)))
        return out


@lru_cache(maxsize=1)
def _lanes(obligors: int) -> Slots:
    return np.arange(obligors, dtype=np.uint32) % _LANES


@kernel
def find_slots(
    words: Words, probits: Singles, per_slope: Singles, logarithmic: bool, starts: Floats, step: float, nodes: int
) -> Slots:
    """For nodes at starts + node · step. `probits` hold where the line's variable is zero, and are overwritten."""
    rows, slots = len(per_slope), probits.view(np.uint32)
    crossing, work = np.empty(rows, np.float32), np.empty(rows, np.float32)
    zero, last, leaving, per_step = np.float32(0), np.float32(nodes), np.float32(nodes + 1), np.float32(1 / step)
    for n in range(len(probits)):
        probit, start, keys, code = probits[n], np.float32(starts[n]), words.keys[words.owners[n]], words.codes[n]
        for i in range(rows):
            crossing[i] = tail_of(keys[i] ^ code)
        to_single_scores(crossing, work)
        for i in range(rows):
            crossing[i] = ((crossing[i] if keys[i] ^ code < 0 else -crossing[i]) - probit[i]) * per_slope[i]
        if logarithmic:
            for i in range(rows):
                crossing[i] = single_log(crossing[i])
        slot = slots[n]
        for i in range(rows):
            after = clamp(np.ceil((crossing[i] - start) * per_step), zero, last)
            slot[i] = np.int32(after + (zero if per_slope[i] > 0 else leaving))
    return slots


@inline
def in_default(slot: int, node: int, nodes: int) -> bool:
    return (slot <= node) | (slot > nodes + 1 + node)


@kernel
def _sum_up(slots: Slots, sizes: Floats, groups: Slots, out: Floats) -> None:
    """Those that enter default and those that leave it are summed apart, so that nothing is ever subtracted."""
    _, nodes, count = out.shape
    for n in range(len(out)):
        changes, slot = np.zeros((2 * nodes + 2, count)), slots[n]
        for i in range(len(sizes)):
            changes[slot[i], groups[i]] += sizes[i]
        for group in range(count):
            entered = staying = 0.0
            for k in range(nodes):
                entered += changes[k, group]
                out[n, k, group] = entered
            for k in range(nodes - 1, -1, -1):
                staying += changes[nodes + 2 + k, group]
                out[n, k, group] += staying
