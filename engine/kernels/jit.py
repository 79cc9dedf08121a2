"""The ways in which the engine compiles a function, and the array types that kernels take."""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable
from numpy.typing import NDArray

from engine.kernels.cache import KernelCache

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
F = TypeVar("F", bound=Callable)

# Fused multiply-adds are allowed, and nothing else that changes a result: NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """A serial function called from Python. It releases the GIL and is cached on disk where a folder can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    if is_jitted(compiled):  # not under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(compiled)
    return compiled


def inline(function: F) -> F:
    """A helper that is inlined into kernels."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def anywhere(function: F) -> F:
    """A helper that is plain Python when Python calls it, and is inlined when a kernel does."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
