"""Independently scrambled copies of the Sobol sequence, with random access to any stretch of it.

The scramble is nested: each digit is flipped by a hash of the digits before it. Every point is then uniform, so each
copy gives an unbiased estimate, and the copies' scatter gives its error.
"""

import math
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import scipy
from numpy.typing import NDArray

from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.kernels.normal import ndtri, to_single_scores

REPLICATES = 32  # their t quantile is within 5% of the normal one, and more would leave each too few points
_DIGITS = 32
_LEADING = 16  # dimensions, which hold a tail's far side. Each of many others has little effect on a loss
Words = NDArray[np.uint32]
_word = np.uint32


class Sobol:
    """`replicates` scrambled sequences in `dimensions` dimensions. The first dimensions are the most even."""

    def __init__(self, dimensions: int, rng: np.random.Generator, replicates: int = REPLICATES) -> None:
        self._keys = rng.integers(0, 2**32, (replicates, 3, dimensions), dtype=np.uint32)

    def uniforms(self, start: int, size: int) -> Floats:
        """Draws start to start + size, as [size, dimensions]: an equal stretch of each replicate in turn.

        Both arguments count draws over all replicates, as a `Batch` does, so they are multiples of their number.
        """
        replicates, _, dimensions = self._keys.shape
        out = np.empty((replicates, size // replicates, dimensions))
        _fill(_mirrored_directions(dimensions), self._keys, start // replicates, out)
        return out.reshape(size, dimensions)

    def normals(self, start: int, size: int) -> Floats:
        """The same points as standard normals."""
        return to_normals(self.uniforms(start, size))


def to_normals(uniforms: Floats) -> Floats:
    """Φ⁻¹ of each entry, in place if the array is contiguous. Columns past the leading ones get six digits."""
    flat = uniforms.ravel()
    if uniforms.ndim == 2 and uniforms.shape[1] > 4 * _LEADING:
        _invert_rows(flat.reshape(uniforms.shape))
    else:
        _invert(flat)
    return flat.reshape(uniforms.shape)


@cache
def _joe_and_kuo() -> tuple[Ints, Ints]:
    """Each dimension's primitive polynomial and first direction numbers, as `scipy.stats.qmc.Sobol` has them.

    `scipy.stats` takes half a second to import, so its file is read directly. A test compares the points with SciPy's.
    """
    with np.load(Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz") as table:
        return table["poly"].astype(np.int64), table["vinit"].astype(np.int64)


@lru_cache(maxsize=64)
def _mirrored_directions(dimensions: int) -> Words:
    """The direction numbers as [digit, dimension], the first digit in the lowest bit.

    Past the table's end the dimensions repeat. Each has a scramble of its own, so a point is still uniform.
    """
    polynomials, first = (np.take(each, np.arange(dimensions), axis=0, mode="wrap") for each in _joe_and_kuo())
    _directions(polynomials, first, out := np.empty((_DIGITS, dimensions), np.uint32))
    return out


@kernel
def _directions(polynomials: Ints, first: Ints, out: Words) -> None:
    """By Sobol's recurrence: m_k = m_(k−s) xor the sum of 2^j a_j m_(k−j), for a polynomial a of degree s."""
    numbers = np.empty(_DIGITS, np.int64)
    for d, polynomial in enumerate(polynomials):
        degree = 0
        while polynomial >> (degree + 1):
            degree += 1
        for k in range(_DIGITS):
            numbers[k] = 1 if degree == 0 else first[d, k] if k < degree else numbers[k - degree]
            for j in range(1, degree + 1 if k >= degree else 0):
                numbers[k] ^= (polynomial >> (degree - j) & 1) * numbers[k - j] << j
            out[k, d] = _mirror(_word(numbers[k] << (_DIGITS - 1 - k)))


@inline
def _scramble(x: np.uint32, offset: np.uint32, factor: np.uint32, flip: np.uint32) -> np.uint32:
    """Sums and products carry only upwards, so each bit changes by a function of the bits below it."""
    x = _word(x ^ _word(x * _word(0x9E3779B6)))
    x = _word(_word(x + offset) * _word(factor | _word(1)))
    x = _word(x ^ _word(x * _word(0x6A09E666)))
    x = _word(x + _word(factor >> _word(7)))
    x = _word(x ^ _word(x * _word(0xBB67AE84)))
    return _word(x ^ flip)


@inline
def _swap(x: np.uint32, mask: int, width: int) -> np.uint32:
    return _word(((x >> _word(width)) & _word(mask)) | ((x & _word(mask)) << _word(width)))


@inline
def _mirror(x: np.uint32) -> np.uint32:
    x = _swap(_swap(_swap(x, 0x55555555, 1), 0x33333333, 2), 0x0F0F0F0F, 4)
    return _swap(_swap(x, 0x00FF00FF, 8), 0x0000FFFF, 16)


@kernel
def _fill(directions: Words, keys: Words, first: int, out: Floats) -> None:
    replicates, count, dimensions = out.shape
    point = np.zeros(dimensions, np.uint32)
    code = 0
    for i in range(count):
        index = (first + i) & 0xFFFFFFFF
        changed = code ^ index ^ (index >> 1)  # Gray code order: one digit changes a step
        code ^= changed
        digit = 0
        while changed:
            if changed & 1:
                for d in range(dimensions):
                    point[d] ^= directions[digit, d]
            changed >>= 1
            digit += 1
        for r in range(replicates):
            for d in range(dimensions):
                word = _mirror(_scramble(point[d], keys[r, 0, d], keys[r, 1, d], keys[r, 2, d]))
                out[r, i, d] = (word + 0.5) * 2.0**-_DIGITS


@kernel
def _invert(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = ndtri(values[i])


@kernel
def _invert_rows(values: Floats) -> None:
    scores = np.empty(values.shape[1] - _LEADING, np.float32)
    work = np.empty_like(scores)
    for n in range(len(values)):
        _invert(values[n, :_LEADING])
        rest = values[n, _LEADING:]
        for i in range(len(rest)):
            scores[i] = min(rest[i], 1.0 - rest[i])
        to_single_scores(scores, work)
        for i in range(len(rest)):
            rest[i] = math.copysign(scores[i], rest[i] - 0.5)
