"""The two ways in which the engine compiles a function, and the array types that kernels take."""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
F = TypeVar("F", bound=Callable)

# Fused multiply-adds are allowed, and nothing else that changes a result: NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """A serial function called from Python. It releases the GIL and is cached on disk where a folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inline(function: F) -> F:
    """A helper that is inlined into kernels. After editing one, delete the `__pycache__` of its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
