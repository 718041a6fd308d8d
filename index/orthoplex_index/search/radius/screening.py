"""Screening: a lower bound on a distance from the row's 8-bit codes, which loses no point.

The codes are a quarter of the vector, and their error is at most half a step in each coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.frame import MAX_LENGTH, Frame, to_directions
from orthoplex_index.simd import (
    CACHE_LINE,
    LANES,
    as_row,
    byte_products,
    convert,
    get_as,
    inline,
    kernel,
    load16,
    load64,
    prefetch,
    splat,
    total,
    word_products,
)
from orthoplex_index.sketches.estimates import factor_of, prepare_query
from orthoplex_index.sketches.records import Sketcher

_STEP_ERROR = 0.53  # half a step, and the rounding of the record's factor

# What a query's codes mean. A `step` of 0 says that it has none yet.
_SCALE = np.dtype([(name, np.float64) for name in ("length", "step", "offset", "error")])


class Screen(NamedTuple):
    """The codes of the stored rows, as the index keeps them."""

    frame: Frame
    sketcher: Sketcher
    records: np.ndarray  # (rows, bytes) uint8; empty if there are none


class QueryCodes(NamedTuple):
    codes: np.ndarray  # (n, bytes and a line) int8, filled when a query has its first candidate
    scales: np.ndarray  # (n,) _SCALE
    spare: np.ndarray  # (3, bytes and a line) float32


def empty_query_codes(screen: Screen, queries: int) -> QueryCodes:
    size = screen.records.shape[1] + CACHE_LINE
    codes, scales = np.empty((queries, size), np.int8), np.zeros(queries, _SCALE)
    return QueryCodes(codes, scales, np.empty((3, size), np.float32))


@kernel
def _quantize(screen: Screen, queries: QueryCodes, number: int, vector: np.ndarray) -> None:
    direction, values, length = queries.spare[0], queries.spare[1], queries.spare[2]
    to_directions(screen.frame, as_row(vector), True, as_row(direction), length)
    codes, scale, squares = queries.codes[number], queries.scales[number], splat(np.float32(0))
    step, offset, _ = prepare_query(screen.sketcher, direction, 1.0, values, codes)
    for at in range(0, screen.records.shape[1], LANES):
        error = load16(values, at) - convert(load16(codes, at), np.float32) * step
        squares += error * error
    scale["length"], scale["step"], scale["offset"] = length[0], step, offset
    scale["error"] = 1.001 * math.sqrt(total(squares)) + 1e-5


@inline
def may_be_within(
    screen: Screen,
    queries: QueryCodes,
    number: int,
    vector: np.ndarray,
    row: int,
    ahead: int,
    reach: float,
) -> bool:
    """`reach` is a euclidean distance in the frame. The record of `ahead` is prefetched."""
    records, scale, size = screen.records, queries.scales[number], screen.records.shape[1]
    if scale["step"] == 0:
        _quantize(screen, queries, number, vector)
    codes, sums, ones = queries.codes[number], splat(np.int32(0)), splat(np.int16(1))
    for line in range(0, size, CACHE_LINE):
        prefetch(records, ahead * size + line)
        sums += word_products(byte_products(codes, line, load64(records, row * size + line)), ones)
    factor, length = np.float64(factor_of(records, row)), scale["length"]
    squared = np.float64(get_as(records, (row + 1) * size - 4, np.float32))
    error, other = _STEP_ERROR * factor * math.sqrt(len(vector)), math.sqrt(squared)
    product = factor * scale["step"] * (total(sums) - scale["offset"])
    product += error + scale["error"] * (other + error)
    least = (squared + length**2) * (1 - 1e-5) - 2 * length * product - 1e-30
    return least <= reach**2 or length + other >= MAX_LENGTH / 2
