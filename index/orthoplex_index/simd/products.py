"""Integer dot products, in generic forms that LLVM turns into each target's own instructions."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from orthoplex_index.simd.memory import element_pointer
from orthoplex_index.simd.vector import I32, LANES, VectorType, broadcast, call_llvm, shuffle

_I16 = ir.IntType(16)
_WORDS = VectorType(types.int16, 2 * LANES)
_INTS = VectorType(types.int32, LANES)


def _alternate(builder: Any, low: Any, high: Any, parity: int) -> Any:
    return shuffle(builder, low, high, range(parity, 2 * low.type.count, 2))


def _every_other(builder: Any, value: Any, parity: int) -> Any:
    return shuffle(builder, value, value, range(parity, value.type.count, 2))


def _opaque(builder: Any, value: Any) -> Any:
    """Hides what is known of a value. LLVM would simplify a pattern with it, then not know it."""
    floats = ir.VectorType(ir.FloatType(), LANES)
    fenced = call_llvm(
        builder, "arithmetic.fence", floats, [builder.bitcast(value, floats)], floats
    )
    return builder.bitcast(fenced, value.type)


def _word_products(builder: Any, left: Any, right: Any) -> Any:
    """Two vectors of 32 int16 multiplied, with neighbouring products added: 16 int32."""
    wide = ir.VectorType(I32, 2 * LANES)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    return builder.add(_every_other(builder, products, 0), _every_other(builder, products, 1))


def _byte_products(builder: Any, signed: Any, unsigned: Any) -> Any:
    wide, unsigned = ir.VectorType(I32, 2 * LANES), _opaque(builder, unsigned)
    even, odd = (
        builder.mul(
            builder.zext(_every_other(builder, unsigned, parity), wide),
            builder.sext(_every_other(builder, signed, parity), wide),
        )
        for parity in (0, 1)
    )
    sums = builder.add(even, odd)
    for symbol, bound in (("<", -32768), (">", 32767)):
        limit = wide([bound] * wide.count)
        sums = builder.select(builder.icmp_signed(symbol, sums, limit), limit, sums)
    return _opaque(builder, builder.trunc(sums, ir.VectorType(_I16, wide.count)))


@intrinsic
def byte_products(typing: Any, weights: Any, index: Any, codes: Any) -> Any:
    """64 int8 of an array times 64 uint8, with neighbours added: 32 saturating int16."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # An empty barrier keeps the load in the caller's loop: a pattern split in two is missed.
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
        pointer = element_pointer(context, builder, signature, values)
        signed = builder.load(builder.bitcast(pointer, values[2].type.as_pointer()), align=1)
        return _byte_products(builder, signed, values[2])

    return _WORDS(weights, index, codes), emit


@intrinsic
def vector_byte_products(typing: Any, weights: Any, codes: Any) -> Any:
    """The same for two vectors, which must both change in the caller's innermost loop."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _byte_products(builder, _opaque(builder, values[0]), values[1])

    return _WORDS(weights, codes), emit


@intrinsic
def word_products(typing: Any, left: Any, right: Any) -> Any:
    """32 int16 times 32 int16, with neighbouring products added: 16 int32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _word_products(builder, *values)

    return _INTS(left, right), emit


@intrinsic
def multiply_add(typing: Any, sums: Any, weights: Any, value: Any) -> Any:
    """`sums + weights * value`. An int32 among the last two is a pair of int16, and both count."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spread = broadcast(context, builder, values[2], value, weights)
        if weights.is_float:
            product = builder.fmul(values[1], spread, flags=("contract",))
            return builder.fadd(values[0], product, flags=("contract",))
        words = (
            builder.bitcast(each, ir.VectorType(_I16, 2 * LANES)) for each in (values[1], spread)
        )
        return builder.add(values[0], _word_products(builder, *words))

    return sums(sums, weights, value), emit


def _interleaved(run: int, span: int, half: int) -> list[int]:
    """Lanes of two vectors in turn, `run` at a time, out of one half of each `span` lanes."""
    return [
        source + start + half * span // 2 + first + lane
        for start in range(0, LANES, span)
        for first in range(0, span // 2, run)
        for source in (0, LANES)
        for lane in range(run)
    ]


# Each step adds two shuffles of a pair of vectors. All are single instructions on x86.
_STEPS = [
    [_interleaved(run, span, half) for half in (0, 1)] for run, span in ((1, 4), (2, 4), (4, 8))
]


@intrinsic
def fold(typing: Any, sums: Any) -> Any:
    """The two halves of a vector, added."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = sums.lanes // 2
        low, high = (
            shuffle(builder, values[0], values[0], range(at, at + half)) for at in (0, half)
        )
        return builder.add(low, high)

    return VectorType(sums.element, sums.lanes // 2)(sums), emit


@intrinsic
def row_totals(typing: Any, matrix: Any, index: Any) -> Any:
    """The sums of the rows of 16 × 8 int32 at an index, for far less than sixteen `total`s."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = ir.VectorType(I32, LANES // 2)
        first = builder.bitcast(
            element_pointer(context, builder, signature, values), row.as_pointer()
        )
        rows = [builder.load(builder.gep(first, [I32(at)]), align=1) for at in range(LANES)]
        sums = [shuffle(builder, rows[at], rows[at + 8], range(LANES)) for at in range(8)]
        for step in _STEPS:
            sums = [
                builder.add(*(shuffle(builder, low, high, picks) for picks in step))
                for low, high in zip(sums[::2], sums[1::2], strict=True)
            ]
        return sums[0]

    return _INTS(matrix, index), emit


@intrinsic
def unzip(typing: Any, low: Any, high: Any) -> Any:
    """The even and the odd elements of two vectors end to end."""
    both = types.UniTuple(low, 2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(
            builder, both, [_alternate(builder, values[0], values[1], parity) for parity in (0, 1)]
        )

    return both(low, high), emit
