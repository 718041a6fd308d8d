"""The decorators that every kernel is compiled with."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.core.types import unliteral

from orthoplex_index.simd.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# With AVX-512 a vector is one of 32 registers. Elsewhere, all registers hold just eight vectors.
HAS_AVX512 = "+avx512f" in str(cpu_target.target_context.codegen().magic_tuple()[2]).split(",")


def _compiled(function: Function, cache: bool = False, **options: Any) -> Function:
    jit = numba.njit(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher = jit(function)
    if cache:
        dispatcher._cache = KernelCache(function)
    # A constant argument would get a compilation of its own, though LLVM folds it anyway.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python may call. It frees the GIL, is serial, checks no bounds.

    Kernels cannot allocate, which spares them numba's reference counting: callers bring buffers.
    """
    return _compiled(function, nogil=True, cache=True)


def kernel_with_gil(function: Function) -> Function:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return _compiled(function, cache=True)


def inline(function: Function) -> Function:
    """Compile a step that only kernels call. It may take and return vectors."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)


def macro(function: Function) -> Function:
    """Paste a step into its callers before they are typed. Only such a step may return a view."""
    return _compiled(function, inline="always")


class FixedSignature:
    """Calls a kernel that only ever gets one set of argument types, without checking them anew.

    For nested tuples of arrays, numba's check takes longer than a search. A wrong type here is
    memory corruption: use it only where the engine itself has made every argument.
    """

    def __init__(self, function: Any) -> None:
        self._kernel = function
        self._entry: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._kernel.compile(tuple(map(numba.typeof, arguments)))
        return self._entry(*arguments)
