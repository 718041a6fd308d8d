"""Exact search among a list of rows."""

import numpy as np

from orthoplex_index.points.vectors import Vectors, distance, dot_product, prefetch_row
from orthoplex_index.search import heap
from orthoplex_index.simd import inline, kernel

_WORDS_AHEAD = 512  # about as much as a core can have in flight


@inline
def _fetch_ahead(vectors: Vectors, rows: np.ndarray, number: int) -> None:
    ahead = _WORDS_AHEAD // vectors.width + 1
    for later in range(number + ahead if number else 0, min(number + ahead + 1, len(rows))):
        prefetch_row(vectors, rows[later])


@kernel
def nearest_within(
    vectors: Vectors,
    rows: np.ndarray,
    query: np.ndarray,
    radius: float,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> int:
    """Fill `distances` and `nearest`, nearest first; return how many rows lie within `radius`."""
    query_squared_norm = dot_product(query, query)
    heap.clear(distances, nearest)
    within = 0
    for number in range(len(rows)):
        _fetch_ahead(vectors, rows, number)
        found = distance(vectors, rows[number], query, query_squared_norm)
        if found <= radius:
            within += 1
            heap.offer(distances, nearest, found, rows[number])
    heap.sort(distances, nearest)
    return within


@kernel
def first_within(
    vectors: Vectors, rows: np.ndarray, query: np.ndarray, radius: float
) -> tuple[int, float]:
    """The position in `rows` of the first within `radius`, and its distance; else len(rows)."""
    query_squared_norm = dot_product(query, query)
    for number in range(len(rows)):
        _fetch_ahead(vectors, rows, number)
        found = distance(vectors, rows[number], query, query_squared_norm)
        if found <= radius:
            return number, found
    return len(rows), np.inf


@kernel
def scan_each(
    vectors: Vectors,
    rows: np.ndarray,
    queries: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    for number in range(len(queries)):
        nearest_within(vectors, rows, queries[number], np.inf, distances[number], nearest[number])
