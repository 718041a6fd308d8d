"""Passing a named tuple to kernels by reference, as C passes a pointer to a struct.

numba passes a tuple by value, at seven or more words for each array in it, and converts every
array again at each call from Python. For the search's arguments that costs as much as a search.
"""

from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from orthoplex_index.simd.compile import kernel_with_gil
from orthoplex_index.simd.memory import store
from orthoplex_index.simd.vector import I32

Fields = TypeVar("Fields", bound=tuple[Any, ...])


class ReferenceType(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"Reference({target})")


register_model(ReferenceType)(models.OpaqueModel)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target.types, strict=True)).get(name)


@lower_getattr_generic(ReferenceType)
def _load_field(context: Any, builder: Any, reference: Any, address: Any, name: str) -> Any:
    struct = builder.bitcast(address, context.get_value_type(reference.target).as_pointer())
    return builder.load(builder.gep(struct, [I32(0), I32(reference.target.fields.index(name))]))


@unbox(ReferenceType)
def _unbox(reference: Any, value: Any, c: Any) -> Any:
    return NativeValue(c.pyapi.long_as_voidptr(value))


class _Reference(int):
    """The address of the struct. It keeps the tuple alive, and shows its fields to Python too."""

    numba_type: ReferenceType


typeof_impl.register(_Reference)(lambda value, context: value.numba_type)


@kernel_with_gil
def _write_struct(memory: np.ndarray, fields: Any) -> None:
    store(memory, 0, fields)


_TYPES: dict[type, ReferenceType] = {}


@cache
def _writer(reference: ReferenceType) -> tuple[Any, int]:
    context = cpu_target.target_context
    words = context.get_abi_sizeof(context.get_value_type(reference.target)) // 8 + 1
    return cast(Any, _write_struct).compile((types.int64[::1], reference.target)), words


def by_reference(fields: Fields) -> Fields:
    """Every tuple of one class must hold the same types: only the first one is checked."""
    if (numba_type := _TYPES.get(type(fields))) is None:
        numba_type = _TYPES[type(fields)] = ReferenceType(numba.typeof(fields))
    write, words = _writer(numba_type)
    write(memory := np.empty(words, np.int64), fields)
    reference = _Reference(memory.ctypes.data)
    vars(reference).update(cast(Any, fields)._asdict(), numba_type=numba_type, _memory=memory)
    return cast(Fields, reference)
