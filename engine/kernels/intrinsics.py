"""The operations that Numba lacks for vectorised special functions and tables."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

SQUARE_TERMS = 8  # one vector register


def _cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _chain(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    x, coefficients = arguments
    fma = builder.module.declare_intrinsic("llvm.fmuladd", [x.type], ir.FunctionType(x.type, [x.type] * 3))
    terms = [builder.extract_value(coefficients, i) for i in reversed(range(len(signature.args[1])))]
    terms = [context.cast(builder, term, types.float64, signature.return_type) for term in terms]
    square = builder.fmul(x, x)

    def at(place: Any, lowest_first: list[Any]) -> Any:
        return reduce(lambda total, term: builder.call(fma, [total, place, term]), reversed(lowest_first))

    fourth = builder.fmul(square, square)
    a, b, c, d = (at(fourth, terms[i::4]) for i in range(4))  # four short chains run side by side
    return at(square, [at(x, [a, b]), at(x, [c, d])])


def _square_chain(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, start, *point = arguments
    x, y = (builder.fptrunc(each, ir.FloatType()) for each in point)
    first = builder.gep(context.make_array(signature.args[0])(context, builder, table).data, [start])

    def lanes(vector: Any, chosen: Sequence[int]) -> Any:
        return builder.shuffle_vector(
            vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), [*chosen])
        )

    def multiply_add(vector: Any, scalar: Any, addend: Any) -> Any:
        alone = builder.insert_element(ir.Constant(vector.type, None), scalar, ir.IntType(32)(0))
        product = builder.fmul(vector, lanes(alone, [0] * vector.type.count), flags=["contract"])
        return builder.fadd(product, addend, flags=["contract"])

    pointer = ir.VectorType(ir.FloatType(), SQUARE_TERMS).as_pointer()
    starts = (builder.gep(first, [ir.IntType(64)(i * SQUARE_TERMS)]) for i in range(SQUARE_TERMS))
    *rows, total = (builder.load(builder.bitcast(each, pointer), align=4) for each in starts)
    for row in reversed(rows):
        total = multiply_add(total, x, row)
    square = builder.fmul(y, y)
    for half, power in ((4, builder.fmul(square, square)), (2, square), (1, y)):  # Estrin's scheme
        total = multiply_add(lanes(total, range(half, 2 * half)), power, lanes(total, range(half)))
    return builder.fpext(builder.extract_element(total, ir.IntType(32)(0)), ir.DoubleType())


def _square_polynomial(typing_context: Any, table: Any, start: Any, x: Any, y: Any) -> Any:
    return types.float64(table, types.int64, types.float64, types.float64), _square_chain


def _bits_of(typing_context: Any, x: Any) -> Any:
    return (types.int32(x) if x == types.float32 else types.int64(types.float64)), _cast


def _from_bits(typing_context: Any, bits: Any) -> Any:
    return (types.float32(bits) if bits == types.int32 else types.float64(types.int64)), _cast


def _horner(typing_context: Any, x: Any, coefficients: Any) -> Any:
    precision = x if x == types.float32 else types.float64
    return precision(precision, coefficients), _chain


bits_of = intrinsic(_bits_of)
from_bits = intrinsic(_from_bits)
horner = intrinsic(_horner)
"""horner(x, coefficients): a polynomial from a tuple, highest power first, unrolled (a loop would not vectorise).

This and the two above keep to single precision if their argument has it.
"""
square_polynomial = intrinsic(_square_polynomial)
"""square_polynomial(table, start, x, y): Σ c[i, j] xⁱ yʲ, for the 8 × 8 coefficients from `start` in a flat table.

The table and the arithmetic are in single precision.
"""
