"""Stored vectors as kernels see them, and the exact distance to one."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    LANES,
    Vector,
    absolute,
    block,
    convert,
    count_bits,
    get,
    get_as,
    inline,
    kernel,
    load16,
    load_first,
    macro,
    popcount,
    prefetch,
    put,
    reinterpret,
    splat,
    total,
)
from orthoplex_index.space import COSINE, EUCLIDEAN, HAMMING, MANHATTAN


class Vectors(NamedTuple):
    blocks: np.ndarray  # int64 handles of (2**shift, width) float32 arrays
    shift: int
    width: int
    dim: int
    metric: int


@macro
def row_of(vectors: Vectors, row: int) -> np.ndarray:
    offset = (row & ((1 << vectors.shift) - 1)) * vectors.width
    return block(get(vectors.blocks, row >> vectors.shift) + 4 * offset, np.float32)


@inline
def prefetch_row(vectors: Vectors, row: int) -> None:
    stored = row_of(vectors, row)
    for start in range(0, vectors.width, LANES):
        prefetch(stored, start)
    prefetch(stored, vectors.width - 1)


@inline
def touch_row(vectors: Vectors, row: int) -> None:
    """Start on the first and the last page of a row."""
    prefetch(row_of(vectors, row), 0)
    prefetch(row_of(vectors, row), vectors.width - 1)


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


@inline
def differing_bits(stored: np.ndarray, query: np.ndarray, width: int) -> int:
    count, whole = 0, width & -LANES
    for start in range(0, whole, LANES):
        ours, theirs = load16(stored, start), load16(query, start)
        count += total(popcount(reinterpret(ours, np.int64) ^ reinterpret(theirs, np.int64)))
    for start in range(whole, width, 2):
        count += count_bits(get_as(stored, start, np.int64) ^ get_as(query, start, np.int64))
    return count


@inline
def distance(vectors: Vectors, row: int, query: np.ndarray, query_squared_norm: float) -> float:
    """Summed in float64, so that points far from the origin or very close stay in order."""
    stored, width = row_of(vectors, row), vectors.width
    if vectors.metric == HAMMING:
        return float(differing_bits(stored, query, width))
    sums = wide_zeros()
    if vectors.metric == MANHATTAN:
        for start in range(0, width, LANES):
            sums += absolute(load_wide(stored, start, width) - load_wide(query, start, width))
        return total(sums)
    if vectors.metric == EUCLIDEAN:
        for start in range(0, width, LANES):
            gap = load_wide(stored, start, width) - load_wide(query, start, width)
            sums += gap * gap
        return np.sqrt(total(sums))
    if vectors.metric == COSINE:
        squares = wide_zeros()
        for start in range(0, width, LANES):
            chunk = load_wide(stored, start, width)
            sums += chunk * load_wide(query, start, width)
            squares += chunk * chunk
        cosine = total(sums) / np.sqrt(total(squares) * query_squared_norm)
        return min(max(1 - cosine, 0.0), 2.0)
    return 0 - dot_product(stored, query)
