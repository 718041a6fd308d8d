"""The stored vectors in the form that kernels take, and the ways to read a row."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    LANES,
    Vector,
    block,
    convert,
    get,
    inline,
    kernel,
    load16,
    load_first,
    macro,
    prefetch,
    put,
    splat,
    total,
)


class Vectors(NamedTuple):
    blocks: np.ndarray  # int64 handles of (2**shift, width) float32 arrays
    shift: int
    width: int
    dim: int
    metric: int


@inline
def row_handle(vectors: Vectors, row: int) -> int:
    offset = (row & ((1 << vectors.shift) - 1)) * vectors.width
    return get(vectors.blocks, row >> vectors.shift) + 4 * offset


@macro
def row_of(vectors: Vectors, row: int) -> np.ndarray:
    return block(row_handle(vectors, row), np.float32)


@inline
def prefetch_row(vectors: Vectors, row: int) -> None:
    stored = row_of(vectors, row)
    for start in range(0, vectors.width, LANES):
        prefetch(stored, start)
    prefetch(stored, vectors.width - 1)


@kernel
def copy_rows(vectors: Vectors, rows: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(rows)):
        stored = row_of(vectors, rows[number])
        for at in range(vectors.width):
            put(out, number * vectors.width + at, get(stored, at))


@inline
def load_wide(values: np.ndarray, start: int, width: int) -> Vector:
    """Sixteen values as float64, with zeros past `width`."""
    if start + LANES <= width:
        return convert(load16(values, start), np.float64)
    return convert(load_first(values, start, width - start), np.float64)


@inline
def wide_zeros() -> Vector:
    return convert(splat(np.float32(0)), np.float64)


@kernel
def dot_product(values: np.ndarray, query: np.ndarray) -> float:
    """In float64, over the length of `query`."""
    sums = wide_zeros()
    for start in range(0, len(query), LANES):
        sums += load_wide(values, start, len(query)) * load_wide(query, start, len(query))
    return total(sums)
