"""Exact distances for the candidates with the best estimates, for as long as one could still win.

How far to go is measured on the spot. Each exact distance shows how wrong its estimate was, and the
search stops when the next estimate is `margin` such errors beyond the k-th distance. So the depth
follows k, the filter and the query, with no help from calibration but that one number.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.points.vectors import Vectors, distance, dot_product, prefetch_row, row_of
from orthoplex_index.search import heap
from orthoplex_index.simd import inline, kernel, positions_at_most, prefetch, rank_limit

_LARGEST = 3e38


class Units(NamedTuple):
    """A distance d, in the units of the estimates, is `(linear + squared * d) * d + constant`."""

    linear: float
    squared: float
    constant: float


@inline
def in_units(units: Units, found: float) -> float:
    return (units.linear + units.squared * found) * found + units.constant


@inline
def first_round(k: int) -> int:
    return k + 4 + k // 8


@kernel
def rerank(
    vectors: Vectors,
    query: np.ndarray,
    units: Units,
    rows: np.ndarray,
    estimates: np.ndarray,
    limit: np.float32,
    margin: float,
    wary: bool,
    positions: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> int:
    """Start with the estimates up to `limit`; return how many exact distances it took.

    When `wary`, estimates that run low are not trusted to keep doing so. That is for candidates
    unlike those of calibration, where it is the sign of a sketch that tells them apart poorly.
    """
    query_squared_norm = dot_product(query, query)
    heap.clear(distances, nearest)
    done, errors, squared_errors = 0, 0.0, 0.0
    while True:
        chosen = positions_at_most(estimates, len(rows), limit, positions)
        if chosen == 0:
            break
        if done and chosen > 2 * done:  # the k-th distance may yet fall: go in steps
            limit = rank_limit(estimates, len(rows), done, done // 2)
            chosen = positions_at_most(estimates, len(rows), limit, positions)
        for number in range(min(chosen, 32)):  # the page walks overlap
            prefetch(row_of(vectors, rows[positions[number]]), 0)
        for number in range(chosen):
            prefetch_row(vectors, rows[positions[min(number + 1, chosen - 1)]])
            at = positions[number]
            found = distance(vectors, rows[at], query, query_squared_norm)
            heap.offer(distances, nearest, found, rows[at])
            error = in_units(units, found) - estimates[at]
            errors, squared_errors = errors + error, squared_errors + error * error
            estimates[at] = np.inf
        done += chosen
        bias = errors / done
        spread = np.sqrt(max(squared_errors / done - bias * bias, 0.0))
        reach = in_units(units, distances[0]) - (min(bias, 0.0) if wary else bias) + margin * spread
        limit = np.float32(reach if reach < _LARGEST else _LARGEST)
    heap.sort(distances, nearest)
    return done
