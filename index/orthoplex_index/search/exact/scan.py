"""Exact search among a list of rows."""

import numpy as np

from orthoplex_index.points.distances import distance
from orthoplex_index.points.vectors import Vectors, dot_product, prefetch_row
from orthoplex_index.search.exact import heap
from orthoplex_index.simd import get, inline, kernel, put

_WORDS_AHEAD = 512  # about as much as a core can have in flight
_CACHED_WORDS = 1 << 16


@inline
def _fetch_ahead(vectors: Vectors, rows: np.ndarray, number: int, ahead: int) -> None:
    if number + ahead < len(rows):
        prefetch_row(vectors, get(rows, number + ahead))


@inline
def _start_fetching(vectors: Vectors, rows: np.ndarray) -> int:
    ahead = min(_WORDS_AHEAD // vectors.width + 1, 32)
    for number in range(ahead):
        _fetch_ahead(vectors, rows, number, 0)
    return ahead


@kernel
def distances_to(vectors: Vectors, rows: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    query_squared_norm, ahead = dot_product(query, query), _start_fetching(vectors, rows)
    for number in range(len(rows)):
        _fetch_ahead(vectors, rows, number, ahead)
        put(out, number, distance(vectors, get(rows, number), query, query_squared_norm))


@kernel
def _offer_within(
    vectors: Vectors,
    rows: np.ndarray,
    query: np.ndarray,
    radius: float,
    are_cached: bool,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> int:
    query_squared_norm, within = dot_product(query, query), 0
    ahead = len(rows) if are_cached else _start_fetching(vectors, rows)
    for number in range(len(rows)):
        _fetch_ahead(vectors, rows, number, ahead)
        found = distance(vectors, get(rows, number), query, query_squared_norm)
        if found <= radius:
            within += 1
            if found <= get(distances, 0):
                heap.offer(distances, nearest, found, get(rows, number))
    return within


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
    heap.clear(distances, nearest)
    within = _offer_within(vectors, rows, query, radius, False, distances, nearest)
    heap.sort(distances, nearest)
    return within


@kernel
def first_within(
    vectors: Vectors, rows: np.ndarray, query: np.ndarray, radius: float
) -> tuple[int, float]:
    """The position in `rows` of the first within `radius`, and its distance; else len(rows)."""
    query_squared_norm, ahead = dot_product(query, query), _start_fetching(vectors, rows)
    for number in range(len(rows)):
        _fetch_ahead(vectors, rows, number, ahead)
        found = distance(vectors, get(rows, number), query, query_squared_norm)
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
    """Every query sees a part of the rows while that is in the cache."""
    step = _CACHED_WORDS // vectors.width
    for number in range(len(queries)):
        heap.clear(distances[number], nearest[number])
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        for number in range(len(queries)):
            _offer_within(
                vectors,
                part,
                queries[number],
                np.inf,
                number > 0,
                distances[number],
                nearest[number],
            )
    for number in range(len(queries)):
        heap.sort(distances[number], nearest[number])
