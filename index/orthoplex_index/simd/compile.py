"""The decorators that every kernel is compiled with, and the cache that keeps the result."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.core.types import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent


def _kernel_sources_digest() -> str:
    # numba's cache misses edits to a callee in another file, so any edit gets a new folder.
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"orthoplex_index.simd" in source or path.parent.name == "simd":
            digest.update(source)
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path:
    """Where compiled kernels are kept: the first of the usual places that can be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = (
        os.environ.get("ORTHOPLEX_KERNEL_CACHE"),
        os.environ.get("NUMBA_CACHE_DIR"),
        os.path.join(user_cache, "orthoplex"),
    )
    for root in filter(None, roots):
        folder = Path(root, f"kernels-{_kernel_sources_digest()}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    # The cache holds code, so it never goes to a shared path that others could guess.
    return Path(tempfile.mkdtemp(prefix="orthoplex-kernels-"))


def target_features() -> list[str]:
    return str(cpu_target.target_context.codegen().magic_tuple()[2]).split(",")


def target_digest() -> str:
    """Stands for the processor, as numba's cache tells one from another."""
    target = cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(repr(target).encode()).hexdigest()[:16]


def _compiled(function: Function, **options: Any) -> Function:
    # numba reads the folder as it decorates. Restoring it leaves the host program's setting alone.
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        jit = numba.njit(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)
        dispatcher = jit(function)
    finally:
        config.CACHE_DIR = previous
    # A constant argument would get a compilation of its own, though LLVM folds it anyway.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python may call. It frees the GIL, is serial, checks no bounds.

    Kernels cannot allocate, which spares them numba's reference counting: callers bring buffers.
    """
    return _compiled(function, nogil=True, cache=True)


def brief(function: Function) -> Function:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return _compiled(function, cache=True)


def inline(function: Function) -> Function:
    """Compile a step that only kernels call. It may take and return vectors."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)


def macro(function: Function) -> Function:
    """Paste a step into its callers before they are typed. Only such a step may return a view."""
    return _compiled(function, inline="always")


class Typed:
    """Calls a kernel that only ever gets one set of argument types, without checking them anew.

    For nested tuples of arrays, numba's check takes longer than a search. A wrong type here is
    memory corruption: use it only where the engine itself has made every argument.
    """

    def __init__(self, function: Any) -> None:
        self._kernel = function
        self._entry: Any = None

    def __call__(self, *arguments: Any) -> None:
        if self._entry is None:
            self._entry = self._kernel.compile(tuple(map(numba.typeof, arguments)))
        self._entry(*arguments)
