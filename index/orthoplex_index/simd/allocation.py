"""Arrays laid out for kernels: aligned to cache lines and, when large, on huge pages."""

import math
import mmap
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64
_HUGE_PAGE = 2 << 20


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def zeros(shape: int | tuple[int, ...], dtype: DTypeLike, sparse: bool = False) -> np.ndarray:
    """Like `np.zeros`. A vector load that starts inside the array may run past its end.

    A `sparse` array is mostly never touched, and small pages keep it from costing memory.
    """
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size >= _HUGE_PAGE else CACHE_LINE
    padded = size + alignment + CACHE_LINE
    if size >= _HUGE_PAGE:
        # A mapping of its own goes back to the system when freed, which the heap's may not.
        pages = mmap.mmap(-1, padded, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(AttributeError, OSError):  # only Linux has transparent huge pages
            pages.madvise(mmap.MADV_NOHUGEPAGE if sparse else mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(pages, np.uint8)
    else:
        raw = np.zeros(padded, np.uint8)
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(values: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A copy in memory from `zeros`."""
    copy = zeros(values.shape, dtype or values.dtype)
    copy[...] = values
    return copy


def with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """`array` if it has `needed` rows; else a longer one that starts with its `used` rows."""
    if needed <= len(array):
        return array
    longer = zeros((max(needed, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer
