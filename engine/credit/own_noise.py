"""The random bits behind each obligor's own noise along lines: independent, or stratified over a replicate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from engine.kernels.jit import Ints

Keys = NDArray[np.int32]


class Words(NamedTuple):
    """On some lines. An obligor's 32 bits are `keys[owners[line], obligor] ^ codes[line]`."""

    keys: Keys
    owners: Ints
    codes: Keys


OwnNoise = Callable[[Ints], Words]  # for these neighbouring lines of a batch


def keys_from(rng: np.random.Generator, count: int, obligors: int) -> Keys:
    return rng.bit_generator.random_raw(count * obligors // 2 + 1).view(np.int32)[: count * obligors].reshape(count, -1)


def independent(rng: np.random.Generator, obligors: int) -> OwnNoise:
    return lambda lines: Words(keys_from(rng, len(lines), obligors), lines - lines[0], np.zeros(len(lines), np.int32))


def stratified(keys: Keys, first: int, each: int) -> OwnNoise:
    """For lines `first` to `first + each` of each replicate in turn. `keys` are [replicate, obligor].

    Each obligor follows van der Corput's sequence under a digital shift of its own. On any one line the obligors are
    independent, and over a replicate's lines each defaults almost as often as it should.
    """

    def words(lines: Ints) -> Words:
        replicates, places = np.divmod(lines, each)
        codes = ((first + places)[:, None] >> np.arange(32) & 1) @ (1 << np.arange(31, -1, -1))
        return Words(keys, replicates, codes.astype(np.int32))

    return words
