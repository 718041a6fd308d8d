"""Loads and stores. An index counts elements from the start of any C-contiguous array."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from orthoplex_index.simd.vector import I32, VectorType, broadcast, call_llvm


def element_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """To the element that the first two arguments, an array and an index, name."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(array.data, [index])


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = VectorType(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = element_pointer(context, builder, signature, values)
            whole = context.get_value_type(vector)
            return builder.load(builder.bitcast(pointer, whole.as_pointer()), align=1)

        return vector(array, index), emit

    return load


load8 = _loader(8)
load16 = _loader(16)
load64 = _loader(64)


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Sixteen lanes, of which only the first `count` touch memory; the rest are zero."""
    vector = VectorType(array.dtype, 16)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = context.get_value_type(vector)
        limit = broadcast(context, builder, values[2], count, VectorType(types.int32, 16))
        mask = builder.icmp_signed("<", limit.type(list(range(16))), limit)
        pointer = builder.bitcast(
            element_pointer(context, builder, signature, values), whole.as_pointer()
        )
        arguments = [pointer, I32(1), mask, whole(None)]
        return call_llvm(builder, "masked.load", whole, arguments, whole, pointer.type)

    return vector(array, index, count), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector, or a scalar of any type, over the bytes from `array.flat[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = element_pointer(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(pointer, values[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit


@intrinsic
def store_where(typing: Any, array: Any, index: Any, vector: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = values[2].type
        pointer = builder.bitcast(
            element_pointer(context, builder, signature, values), whole.as_pointer()
        )
        arguments = [values[2], pointer, I32(1), values[3]]
        call_llvm(builder, "masked.store", ir.VoidType(), arguments, whole, pointer.type)
        return context.get_dummy_value()

    return types.none(array, index, vector, mask), emit


@intrinsic
def gather(typing: Any, array: Any, indices: Any) -> Any:
    """`array.flat[indices]`, for a vector of int32 indices."""
    vector = VectorType(array.dtype, indices.lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        result = context.get_value_type(vector)(ir.Undefined)
        for lane in map(I32, range(indices.lanes)):
            element = builder.load(builder.gep(data, [builder.extract_element(values[1], lane)]))
            result = builder.insert_element(result, element, lane)
        return result

    return vector(array, indices), emit


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(element_pointer(context, builder, signature, values))

    return array.dtype(array, index), emit


@intrinsic
def get8(typing: Any, array: Any, index: Any) -> Any:
    """Eight elements as a tuple, all loaded before any is used."""
    eight = types.UniTuple(array.dtype, 8)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = element_pointer(context, builder, signature, values)
        elements = [builder.load(builder.gep(first, [I32(offset)])) for offset in range(8)]
        return context.make_tuple(builder, eight, elements)

    return eight(array, index), emit


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        converted = context.cast(builder, values[2], value, array.dtype)
        builder.store(converted, element_pointer(context, builder, signature, values))
        return context.get_dummy_value()

    return types.none(array, index, value), emit


@intrinsic
def get_as(typing: Any, array: Any, index: Any, element: Any) -> Any:
    """The value of type `element` whose bytes start at `array.flat[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = context.get_value_type(element.instance_type).as_pointer()
        pointer = element_pointer(context, builder, signature, values)
        return builder.load(builder.bitcast(pointer, wanted), align=1)

    return element.instance_type(array, index, element), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element's cache line. It is harmless past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = element_pointer(context, builder, signature, values)
        pointer = builder.bitcast(pointer, ir.IntType(8).as_pointer())
        read, keep, data = I32(0), I32(2), I32(1)
        call_llvm(builder, "prefetch", ir.VoidType(), [pointer, read, keep, data], pointer.type)
        return context.get_dummy_value()

    return types.none(array, index), emit
