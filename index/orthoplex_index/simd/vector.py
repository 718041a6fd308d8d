"""A numba type for LLVM's generic vectors, and Python's operators on it.

Generic vectors are legal on every target: LLVM splits 64 bytes over as many registers as it takes.
A scalar operand is converted to the vector's element type and broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
LANES = 16  # of float32 or int32
I32 = ir.IntType(32)

Vector = Any  # what a kernel's annotations call a vector; it has no Python value


class VectorType(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(name=f"Vector({element}, {lanes})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.element, types.Float)

    @property
    def is_signed(self) -> bool:
        return bool(getattr(self.element, "signed", False))


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    picks = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(I32, len(picks))(picks))


def broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: VectorType) -> Any:
    if isinstance(given, VectorType):
        return value
    empty = context.get_value_type(wanted)(ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.element)
    return shuffle(
        builder, builder.insert_element(empty, scalar, I32(0)), empty, [0] * wanted.lanes
    )


def operands(context: Any, builder: Any, given: Any, values: Any) -> tuple[VectorType, list[Any]]:
    """The vector type among `given`, and all of `values` as that type."""
    vector = next(each for each in given if isinstance(each, VectorType))
    pairs = zip(values, given, strict=True)
    return vector, [broadcast(context, builder, value, each, vector) for value, each in pairs]


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any], *overloads: Any) -> Any:
    """Call `llvm.<name>`, whose full name spells out the types in `overloads`."""

    def spelled(each: Any) -> str:
        if isinstance(each, ir.VectorType):
            return f"v{each.count}{spelled(each.element)}"
        return "p0" if isinstance(each, ir.PointerType) else str(each.intrinsic_name)

    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = ".".join(["llvm", name, *map(spelled, overloads)])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), arguments
    )


def _define(
    operators: tuple[Any, ...], emit: Callable[[Any, VectorType, Any, Any], Any], is_test: bool
) -> None:
    def result_type(left: Any, right: Any) -> VectorType | None:
        vector = left if isinstance(left, VectorType) else right
        if not isinstance(vector, VectorType):
            return None
        if not all(each == vector or isinstance(each, types.Number) for each in (left, right)):
            return None
        return VectorType(types.boolean, vector.lanes) if is_test else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, (left, right) = operands(context, builder, signature.args, values)
        return emit(builder, vector, left, right)

    for each in operators:
        type_callable(each)(lambda context: result_type)
        lower_builtin(each, VectorType, VectorType)(lower)
        lower_builtin(each, VectorType, types.Number)(lower)
        lower_builtin(each, types.Number, VectorType)(lower)


def _arithmetic(name: str, on_floats: str, on_integers: str) -> None:
    def emit(builder: Any, vector: VectorType, left: Any, right: Any) -> Any:
        if vector.is_float:
            return getattr(builder, on_floats)(left, right, flags=("contract",))
        return getattr(builder, on_integers)(left, right)

    _define((getattr(operator, name), getattr(operator, "i" + name.rstrip("_"))), emit, False)


def compare(builder: Any, vector: VectorType, symbol: str, left: Any, right: Any) -> Any:
    if vector.is_float:
        return builder.fcmp_ordered(symbol, left, right)
    return (builder.icmp_signed if vector.is_signed else builder.icmp_unsigned)(symbol, left, right)


def _comparison(name: str, symbol: str) -> None:
    def emit(builder: Any, vector: VectorType, left: Any, right: Any) -> Any:
        return compare(builder, vector, symbol, left, right)

    _define((getattr(operator, name),), emit, True)


_arithmetic("add", "fadd", "add")
_arithmetic("sub", "fsub", "sub")
_arithmetic("mul", "fmul", "mul")
_arithmetic("and_", "", "and_")
_arithmetic("or_", "", "or_")
_arithmetic("xor", "", "xor")
_arithmetic("lshift", "", "shl")
_arithmetic("rshift", "", "lshr")  # a logical shift, whatever the sign
_comparison("lt", "<")
_comparison("le", "<=")
_comparison("gt", ">")
_comparison("ge", ">=")
_comparison("eq", "==")
