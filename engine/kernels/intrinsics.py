"""The three operations that Numba lacks for vectorised special functions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _chain(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, coefficients = arguments
    double = ir.DoubleType()
    fma = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
    total = builder.extract_value(coefficients, 0)
    for i in range(1, len(signature.args[1])):
        total = builder.call(fma, [total, x, builder.extract_value(coefficients, i)])
    return total


def _bits_of(typing_context: Any, x: Any) -> Any:
    return types.int64(types.float64), _cast


def _from_bits(typing_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _cast


def _horner(typing_context: Any, x: Any, coefficients: Any) -> Any:
    return types.float64(types.float64, coefficients), _chain


bits_of = intrinsic(_bits_of)
from_bits = intrinsic(_from_bits)
horner = intrinsic(_horner)
"""horner(x, coefficients): a polynomial from a tuple, highest power first, unrolled (a loop would not vectorise)."""
