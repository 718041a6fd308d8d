"""A list of separately allocated arrays that a kernel can index, as a table of their addresses."""

from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from orthoplex_index.simd.vector import LANES

LOCAL_SIZE = 256


def handle(array: np.ndarray) -> int:
    """The number by which `block` finds an array. The caller keeps the array's memory alive."""
    return int(array.ctypes.data)


def _view(context: Any, builder: Any, array: Any, data: Any) -> Any:
    view = context.make_array(array)(context, builder)
    size = cgutils.intp_t(array.dtype.bitwidth // 8)
    populate_array(view, data, [cgutils.intp_t(0)], [size], size, meminfo=None)
    return view._getvalue()


@intrinsic
def block(typing: Any, array_handle: Any, element: Any) -> Any:
    """The flat array behind a handle. Its length is not known: use `get` and the loads."""
    array = types.Array(element.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_data_type(array.dtype).as_pointer()
        return _view(context, builder, array, builder.inttoptr(values[0], pointer))

    return array(types.int64, element), emit


@intrinsic
def as_row(typing: Any, flat: Any) -> Any:
    """A contiguous vector as a matrix of one row. numba's own `reshape` may allocate."""
    matrix = types.Array(flat.dtype, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = context.make_array(flat)(context, builder, values[0])
        view, size = context.make_array(matrix)(context, builder), given.itemsize
        shape, strides = [cgutils.intp_t(1), given.nitems], [builder.mul(given.nitems, size), size]
        populate_array(view, given.data, shape, strides, size, meminfo=None)
        return view._getvalue()

    return matrix(flat), emit


@intrinsic
def local_block(typing: Any, element: Any) -> Any:
    """The same for LOCAL_SIZE elements and a vector to spare, on the stack and not cleared."""
    array = types.Array(element.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            data = builder.alloca(context.get_data_type(array.dtype), LOCAL_SIZE + LANES)
            data.align = 64
        return _view(context, builder, array, data)

    return array(element), emit
