"""Exact search among a list of rows."""

import numpy as np

from orthoplex_index.points.distances import distance, start_fetching
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.search.exact import heap
from orthoplex_index.simd import get, kernel, put

_CACHED_WORDS = 1 << 16


@kernel
def distances_to(vectors: Vectors, rows: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    squared_norm, lead = dot_product(query, query), start_fetching(vectors, rows)
    for number in range(len(rows)):
        row, ahead = get(rows, number), get(rows, min(number + lead, len(rows) - 1))
        put(out, number, distance(vectors, row, ahead, query, squared_norm))


@kernel
def _offer_rows(
    vectors: Vectors,
    rows: np.ndarray,
    query: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    squared_norm, lead = dot_product(query, query), start_fetching(vectors, rows)
    for number in range(len(rows)):
        row, ahead = get(rows, number), get(rows, min(number + lead, len(rows) - 1))
        found = distance(vectors, row, ahead, query, squared_norm)
        if found <= get(distances, 0):
            heap.offer(distances, nearest, found, row)


@kernel
def scan_each(
    vectors: Vectors,
    rows: np.ndarray,
    queries: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Every query sees a part of the rows while that is in the cache."""
    step = _CACHED_WORDS // vectors.width
    for number in range(len(queries)):
        heap.clear(distances[number], nearest[number])
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        for number in range(len(queries)):
            _offer_rows(vectors, part, queries[number], distances[number], nearest[number])
    for number in range(len(queries)):
        heap.sort(distances[number], nearest[number])
