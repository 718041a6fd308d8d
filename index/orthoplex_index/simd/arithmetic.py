"""Operations on vectors that Python has no operator for."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from orthoplex_index.simd.vector import (
    I32,
    VECTOR_BYTES,
    VectorType,
    broadcast,
    call_llvm,
    compare,
    operands,
    shuffle,
)

as_int: Any = np.int64  # a cast; in a kernel, `int` leaves an integer's type as it is


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """64 bytes of copies of a scalar."""
    element = types.unliteral(value)
    vector = VectorType(element, VECTOR_BYTES * 8 // element.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return broadcast(context, builder, values[0], element, vector)

    return vector(element), emit


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0 to 15, as int32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.VectorType(I32, 16)(list(range(16)))

    return VectorType(types.int32, 16)(), emit


@intrinsic
def convert(typing: Any, vector: Any, to: Any) -> Any:
    """The same numbers in another element type. Floats are truncated, and must fit."""
    result = VectorType(to.instance_type, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if result == vector:
            return values[0]
        wider = result.element.bitwidth > vector.element.bitwidth
        if vector.is_float and result.is_float:
            name = "fpext" if wider else "fptrunc"
        elif vector.is_float:
            name = "fptosi"
        elif result.is_float:
            name = "sitofp" if vector.is_signed else "uitofp"
        else:
            name = ("sext" if vector.is_signed else "zext") if wider else "trunc"
        return getattr(builder, name)(values[0], context.get_value_type(result))

    return result(vector, to), emit


@intrinsic
def reinterpret(typing: Any, vector: Any, to: Any) -> Any:
    """The same bits in another element type."""
    element = to.instance_type
    result = VectorType(element, vector.lanes * vector.element.bitwidth // element.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(vector, to), emit


def _extreme(symbol: str) -> Any:
    # Compare and select, not maxnum: its NaN rule costs two more instructions on x86.
    @intrinsic
    def extreme(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector, pair = operands(context, builder, signature.args, values)
            return builder.select(compare(builder, vector, symbol, *pair), *pair)

        return left(left, right), emit

    return extreme


maximum = _extreme(">")
minimum = _extreme("<")


def _elementwise(name: str) -> Any:
    @intrinsic
    def elementwise(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return call_llvm(builder, name, values[0].type, list(values), values[0].type)

        return vector(vector), emit

    return elementwise


absolute = _elementwise("fabs")
square_root = _elementwise("sqrt")
popcount = _elementwise("ctpop")


@intrinsic
def add_square(typing: Any, sums: Any, vector: Any) -> Any:
    """`sums + vector * vector`, rounded alike everywhere; written out, it may not be fused."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = values[0].type
        return call_llvm(builder, "fmuladd", whole, [values[1], values[1], values[0]], whole)

    return sums(sums, vector), emit


@intrinsic
def select(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, pair = operands(context, builder, signature.args[1:], values[1:])
        return builder.select(values[0], *pair)

    return chosen(mask, chosen, otherwise), emit


def _fold(builder: Any, value: Any, combine: Any) -> Any:
    while (half := value.type.count // 2) >= 1:
        low = shuffle(builder, value, value, range(half))
        value = combine(low, shuffle(builder, value, value, range(half, 2 * half)))
    return builder.extract_element(value, I32(0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if vector.is_float:
            return _fold(builder, values[0], builder.fadd)
        whole = values[0].type
        return call_llvm(builder, "vector.reduce.add", whole.element, list(values), whole)

    return vector.element(vector), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The maximum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def larger(left: Any, right: Any) -> Any:
            return builder.select(compare(builder, vector, ">", left, right), left, right)

        return _fold(builder, values[0], larger)

    return vector.element(vector), emit


@intrinsic
def zeros_like(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0].type(None)

    return vector(vector), emit


@intrinsic
def compress(typing: Any, vector: Any, bits: Any) -> Any:
    """The lanes whose bits are set, moved to the front. Slow without AVX-512."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = values[0].type
        mask = builder.bitcast(
            builder.trunc(values[1], ir.IntType(whole.count)),
            ir.VectorType(ir.IntType(1), whole.count),
        )
        return call_llvm(
            builder, "experimental.vector.compress", whole, [values[0], mask, values[0]], whole
        )

    return vector(vector, bits), emit


@intrinsic
def permute(typing: Any, vector: Any, lanes: Any) -> Any:
    """`vector[lanes]`. LLVM knows this pattern, and makes one instruction of it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for lane in map(I32, range(vector.lanes)):
            picked = builder.extract_element(values[0], builder.extract_element(values[1], lane))
            result = builder.insert_element(result, picked, lane)
        return result

    return vector(vector, lanes), emit


@intrinsic
def mask_bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, lane 0 lowest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, builder.ctpop(values[0]), word, types.int64)

    return types.int64(word), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = builder.cttz(values[0], ir.IntType(1)(1))
        return context.cast(builder, position, word, types.int64)

    return types.int64(word), emit
