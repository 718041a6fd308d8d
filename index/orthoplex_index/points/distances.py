"""Exact distances from a query to stored rows, one at a time or several.

Sums are in float64, so that points far from the origin or very close stay in order. They run in the
same order either way, so the two agree to the last bit.
"""

import numpy as np

from orthoplex_index.points.vectors import (
    Vectors,
    load_wide,
    prefetch_row,
    row_handle,
    row_of,
    wide_zeros,
)
from orthoplex_index.schema.space import COSINE, DOT, EUCLIDEAN, HAMMING, MANHATTAN
from orthoplex_index.simd import (
    HAS_AVX512,
    LANES,
    Vector,
    absolute,
    add_square,
    block,
    convert,
    count_bits,
    get,
    get_as,
    inline,
    kernel,
    load16,
    local_block,
    macro,
    popcount,
    prefetch,
    put,
    reinterpret,
    total,
)

Sums = tuple[Vector, Vector]  # of the metric's terms, and for cosine of the row's squares
FourRows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_ROWS_AHEAD = 16
_WORDS_AHEAD = 512  # about as much as a core can have in flight


@inline
def _differing_bits(stored: np.ndarray, query: np.ndarray, width: int) -> int:
    count, whole = 0, width & -LANES
    for start in range(0, whole, LANES):
        ours, theirs = load16(stored, start), load16(query, start)
        count += total(popcount(reinterpret(ours, np.int64) ^ reinterpret(theirs, np.int64)))
    for start in range(whole, width, 2):
        count += count_bits(get_as(stored, start, np.int64) ^ get_as(query, start, np.int64))
    return count


@inline
def _added(metric: int, sums: Sums, stored: Vector, query: Vector) -> Sums:
    terms, squares = sums
    if metric == MANHATTAN:
        return terms + absolute(stored - query), squares
    if metric == EUCLIDEAN:
        return add_square(terms, stored - query), squares
    if metric == COSINE:
        squares += stored * stored
    return terms + stored * query, squares


@inline
def _finished(metric: int, sums: Sums, query_squared_norm: float) -> float:
    terms = total(sums[0])
    if metric == COSINE:
        return min(max(1 - terms / np.sqrt(total(sums[1]) * query_squared_norm), 0.0), 2.0)
    if metric == EUCLIDEAN:
        return np.sqrt(terms)
    return 0 - terms if metric == DOT else terms


@inline
def _summed(
    metric: int, stored: np.ndarray, coming: np.ndarray, query: np.ndarray, squared_norm: float
) -> float:
    sums, width, whole = (wide_zeros(), wide_zeros()), len(query), len(query) & -LANES
    for at in range(0, whole, LANES):
        prefetch(coming, at)
        ours = convert(load16(query, at), np.float64)
        sums = _added(metric, sums, convert(load16(stored, at), np.float64), ours)
    prefetch(coming, width - 1)
    if whole < width:
        prefetch(coming, whole)
        sums = _added(metric, sums, load_wide(stored, whole, width), load_wide(query, whole, width))
    return _finished(metric, sums, squared_norm)


@inline
def distance(
    vectors: Vectors, row: int, ahead: int, query: np.ndarray, squared_norm: float
) -> float:
    """From the query, of that squared norm, to `row`. The row `ahead` is prefetched meanwhile.

    Each metric is named as a constant, so that it gets a loop of its own.
    """
    stored, coming = row_of(vectors, row), row_of(vectors, ahead)
    if vectors.metric == HAMMING:
        prefetch_row(vectors, ahead)
        return float(_differing_bits(stored, query, vectors.width))
    if vectors.metric == MANHATTAN:
        return _summed(MANHATTAN, stored, coming, query, squared_norm)
    if vectors.metric == EUCLIDEAN:
        return _summed(EUCLIDEAN, stored, coming, query, squared_norm)
    if vectors.metric == COSINE:
        return _summed(COSINE, stored, coming, query, squared_norm)
    return _summed(DOT, stored, coming, query, squared_norm)


@inline
def _fetch_in_turn(vectors: Vectors, rows: np.ndarray) -> None:
    """A line of each row in turn: memory serves them a quarter faster than row after row."""
    handles, count = local_block(np.int64), min(len(rows), _ROWS_AHEAD)
    for number in range(count):
        put(handles, number, row_handle(vectors, get(rows, number)))
    for at in range(0, vectors.width + LANES - 1, LANES):
        for number in range(count):
            prefetch(block(get(handles, number), np.float32), min(at, vectors.width - 1))


@macro
def _four_rows(vectors: Vectors, rows: np.ndarray, first: int) -> FourRows:
    last = len(rows) - 1
    return (
        row_of(vectors, get(rows, min(first, last))),
        row_of(vectors, get(rows, min(first + 1, last))),
        row_of(vectors, get(rows, min(first + 2, last))),
        row_of(vectors, get(rows, min(first + 3, last))),
    )


@inline
def _fetch(four: FourRows, at: int) -> None:
    prefetch(four[0], at)
    prefetch(four[1], at)
    prefetch(four[2], at)
    prefetch(four[3], at)


@inline
def _by_fours(
    metric: int, vectors: Vectors, rows: np.ndarray, query: np.ndarray, norm: float, out: np.ndarray
) -> None:
    width, whole = vectors.width, vectors.width & -LANES
    _fetch_in_turn(vectors, rows)
    for first in range(0, len(rows), 4):
        four = _four_rows(vectors, rows, first)
        coming = _four_rows(vectors, rows, first + _ROWS_AHEAD)
        a = b = c = d = wide_zeros(), wide_zeros()
        for at in range(0, whole, LANES):
            _fetch(coming, at)
            ours = convert(load16(query, at), np.float64)
            a = _added(metric, a, convert(load16(four[0], at), np.float64), ours)
            b = _added(metric, b, convert(load16(four[1], at), np.float64), ours)
            c = _added(metric, c, convert(load16(four[2], at), np.float64), ours)
            d = _added(metric, d, convert(load16(four[3], at), np.float64), ours)
        if whole < width:
            _fetch(coming, whole)
            _fetch(coming, width - 1)
            ours = load_wide(query, whole, width)
            a = _added(metric, a, load_wide(four[0], whole, width), ours)
            b = _added(metric, b, load_wide(four[1], whole, width), ours)
            c = _added(metric, c, load_wide(four[2], whole, width), ours)
            d = _added(metric, d, load_wide(four[3], whole, width), ours)
        put(out, first, _finished(metric, a, norm))
        put(out, first + 1, _finished(metric, b, norm))
        put(out, first + 2, _finished(metric, c, norm))
        put(out, first + 3, _finished(metric, d, norm))


@inline
def start_fetching(vectors: Vectors, rows: np.ndarray) -> int:
    """Prefetch the first rows for `distance`. Return how many it should stay ahead by."""
    lead = min(_WORDS_AHEAD // vectors.width + 1, 2 * _ROWS_AHEAD)
    for number in range(min(len(rows), _ROWS_AHEAD)):  # so that their pages are looked up at once
        prefetch(row_of(vectors, get(rows, number)), 0)
    for number in range(min(len(rows), lead)):
        prefetch_row(vectors, get(rows, number))
    return lead


@kernel
def measure_rows(
    vectors: Vectors, rows: np.ndarray, query: np.ndarray, squared_norm: float, out: np.ndarray
) -> None:
    """Fill `out[:len(rows)]`, float64, and spoil up to 3 more."""
    # The sums of four rows fit only the registers of AVX-512.
    if HAS_AVX512 and vectors.metric == COSINE:
        _by_fours(COSINE, vectors, rows, query, squared_norm, out)
    elif HAS_AVX512 and vectors.metric == EUCLIDEAN:
        _by_fours(EUCLIDEAN, vectors, rows, query, squared_norm, out)
    elif HAS_AVX512 and vectors.metric == DOT:
        _by_fours(DOT, vectors, rows, query, squared_norm, out)
    else:
        lead, last = start_fetching(vectors, rows), len(rows) - 1
        for number in range(len(rows)):
            row, ahead = get(rows, number), get(rows, min(number + lead, last))
            put(out, number, distance(vectors, row, ahead, query, squared_norm))
