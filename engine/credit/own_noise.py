"""The random bits behind each obligor's own noise along lines: independent, or stratified over a replicate."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.kernels.jit import Ints, inline

Keys = NDArray[np.int32]


class Words(NamedTuple):
    """On some lines. An obligor's 32 bits are `keys[owners[line], obligor] ^ codes[line]`."""

    keys: Keys
    owners: Ints
    codes: Keys


@inline
def tail_of(word: int) -> np.float32:
    """The normal tail beyond the size of a word's noise. The noise is positive where the word is negative."""
    return (np.float32(np.int32(word & 0x7FFFFFFF)) + np.float32(0.5)) * np.float32(2.0**-32)


@dataclass(frozen=True)
class OwnNoise:
    """For a batch of lines: from the `first`, `each` of every replicate in turn.

    Over a run of `together` lines, each obligor follows van der Corput's sequence under a digital shift of its own. On
    any one line the obligors are independent, and over the run each defaults almost as often as it should. `stream`
    gives the shifts of a replicate's run.
    """

    stream: Callable[[int, int], np.random.Generator]
    first: int = 0
    each: int = sys.maxsize
    together: int = 16  # obligors on one sequence are never averaged over each other, so a run must end

    def words(self, lines: Ints, obligors: int) -> Words:
        """For these lines of the batch."""
        replicates, places = np.divmod(lines, self.each)
        runs, places = np.divmod(self.first + places, self.together)
        starts = (places == 0) | (np.diff(replicates, prepend=-1) != 0)
        keys = np.empty((np.count_nonzero(starts), obligors), np.int32)
        for row, replicate, run in zip(keys, replicates[starts].tolist(), runs[starts].tolist(), strict=True):
            row[:] = self.stream(replicate, run).bit_generator.random_raw(obligors // 2 + 1).view(np.int32)[:obligors]
        codes = (places[:, None] >> np.arange(32) & 1) @ (1 << np.arange(31, -1, -1))
        return Words(keys, np.cumsum(starts) - 1, codes.astype(np.int32))


def independent(rng: np.random.Generator) -> OwnNoise:
    return OwnNoise(lambda *_: rng, together=1)
