"""exp and log to a few units in the last place, and the one way from a number to a place in an array."""

import math
from typing import TypeVar

import numpy as np

from engine.kernels.coefficients import EXP, LOG, SINGLE_LOG
from engine.kernels.intrinsics import bits_of, from_bits, horner
from engine.kernels.jit import inline

Real = TypeVar("Real", float, np.float32)

_LOG2 = math.log(2)
_LOG2_HEAD = math.floor(_LOG2 * 2**32) / 2**32  # its product with any exponent is exact
_LOG2_REST = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS, _SINGLE_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD, 0x3F3504F3


@inline
def exp(x: float) -> float:
    """e^x. Zero below −708; held at e^709 above 709."""
    clipped = min(max(x, -708.0), 709.0)
    shifted = clipped * (1 / _LOG2) + _ROUNDER
    power = shifted - _ROUNDER
    rest = clipped - power * _LOG2_HEAD - power * _LOG2_REST
    value = horner(rest, EXP) * from_bits((bits_of(shifted) + 1023) << 52)
    return value if x >= -708.0 else 0.0


@inline
def log(x: float) -> float:
    """The natural logarithm of a finite x. Anything below 1e-307 counts as 1e-307."""
    bits = bits_of(max(x, 1e-307))
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (power << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return s * horner(s * s, LOG) + (from_bits(bits_of(_ROUNDER) + power) - _ROUNDER) * _LOG2


@inline
def single_log(x: np.float32) -> np.float32:
    """The same in single precision, where anything below 1e-37 counts as that."""
    bits = bits_of(max(x, np.float32(1e-37)))
    power = np.int32(np.int32(bits - _SINGLE_SQRT_HALF_BITS) >> 23)
    m = from_bits(np.int32(bits - (power << 23))) - np.float32(1)
    return m * horner(m, SINGLE_LOG) + np.float32(power) * np.float32(_LOG2)


@inline
def clamp(x: Real, low: Real, high: Real) -> Real:
    """x held between the bounds, and `low` for NaN. Every index that comes from a float must pass through this."""
    x = x if x > low else low
    return x if x < high else high
