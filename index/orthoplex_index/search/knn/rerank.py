"""From estimates to answers: a closer look at the best, for as long as one could still win.

How far to go is measured on the spot. Each closer look shows how wrong its estimate was, and the
search stops when the next estimate is `margin` such errors beyond the k-th best. So the depth
follows k, the filter and the query, with no help from calibration but that one number.

A closer look reads a wide vector's 8-bit codes, or a narrow one itself. Exact distances settle it.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.points.distances import measure_rows
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.search.exact import heap
from orthoplex_index.simd import (
    LOCAL_SIZE,
    end_values,
    get,
    kernel,
    kth_smallest,
    local_block,
    positions_at_most,
    put,
    rank_limit,
)
from orthoplex_index.sketches.estimates import Weights, estimate, factor_of

_LARGEST = 3e38
_FINE_DOUBT = 2.6  # steps, within which two fine estimates may be out of order: 4 standard errors
_LEAST_REACH = 0.1  # steps; copies of one vector all err alike, and so show no spread
_FLOAT32_ERROR = 3e-7


class Judge(NamedTuple):
    """How to take a closer look for one query, in the units of its estimates.

    An exact distance d is `(linear + squared * d) * d + constant` in those.
    """

    linear: float
    squared: float
    constant: float
    step: float  # times a record's factor: what one step of one code weighs in its estimate
    fine_weights: Weights


class Lists(NamedTuple):
    """Rows with a value each; both have room for every row of the collection."""

    rows: np.ndarray  # int32
    values: np.ndarray  # float32


@kernel
def _look_exactly(
    vectors: Vectors, query: np.ndarray, judge: Judge, rows: np.ndarray, out: np.ndarray
) -> None:
    squared_norm, exact = dot_product(query, query), local_block(np.float64)
    for first in range(0, len(rows), LOCAL_SIZE):
        part = rows[first : first + LOCAL_SIZE]
        measure_rows(vectors, part, query, squared_norm, exact)
        for number in range(len(part)):
            found = get(exact, number)
            value = (judge.linear + judge.squared * found) * found + judge.constant
            put(out, first + number, min(value, _LARGEST))


@kernel
def shortlist(
    vectors: Vectors,
    records: np.ndarray,
    fine: np.ndarray,
    query: np.ndarray,
    fine_query: np.ndarray,
    judge: Judge,
    candidates: Lists,
    k: int,
    margin: float,
    wary: bool,
    positions: np.ndarray,
    judged: Lists,
) -> tuple[int, float]:
    """Fill `judged`; return how many rows it holds, and the k-th best of their values.

    When `wary`, estimates that run low are not trusted to keep doing so. That is for candidates
    unlike those of calibration, where it is the sign of a sketch that tells them apart poorly.
    """
    estimates, count = candidates.values, len(candidates.rows)
    done, errors, squared_errors, kth = 0, 0.0, 0.0, _LARGEST
    limit = rank_limit(estimates, count, k + 4 + k // 8, 2 + k // 8)
    while True:
        chosen = positions_at_most(estimates, count, limit, positions)
        if chosen == 0:
            return done, kth
        if done and chosen > 2 * done:  # the k-th best may yet improve: go in steps
            limit = rank_limit(estimates, count, done, done // 2)
            chosen = positions_at_most(estimates, count, limit, positions)
        rows, values = judged.rows[done : done + chosen], judged.values[done:]
        for number in range(chosen):
            put(rows, number, get(candidates.rows, get(positions, number)))
        if fine.size:
            estimate(8, fine, rows, fine_query, judge.fine_weights, values)
        else:
            _look_exactly(vectors, query, judge, rows, values)
        for number in range(chosen):
            error = np.float64(get(values, number)) - get(estimates, get(positions, number))
            errors, squared_errors = errors + error, squared_errors + error * error
            put(estimates, get(positions, number), np.inf)
        done += chosen
        end_values(judged.values, done)
        kth, bias = np.float64(kth_smallest(judged.values, done, k)), errors / done
        spread = np.sqrt(max(squared_errors / done - bias * bias, 0.0))
        least = _LEAST_REACH * judge.step * factor_of(records, rows[0]) if records.size else 0.0
        reach = kth - (min(bias, 0.0) if wary else bias) + max(margin * spread, least)
        limit = np.float32(reach if reach < _LARGEST else _LARGEST)


@kernel
def settle(
    vectors: Vectors,
    fine: np.ndarray,
    query: np.ndarray,
    judge: Judge,
    judged: Lists,
    kth: float,
    twin: int,
    positions: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Fill `distances` and `nearest` from the judged rows that may be among the k best.

    `twin` is a row that is to be considered in any case, or -1.
    """
    doubt = _FLOAT32_ERROR * (abs(kth) + abs(judge.constant))
    if fine.size:
        largest = 0.0
        for row in judged.rows:
            largest = max(largest, float(factor_of(fine, row)))
        doubt += _FINE_DOUBT * judge.step * largest
    limit = np.float32(min(kth + doubt, _LARGEST))
    count = positions_at_most(judged.values, len(judged.rows), limit, positions)
    for number in range(count):
        put(positions, number, get(judged.rows, get(positions, number)))
        if get(positions, number) == twin:
            twin = -1
    if twin >= 0:
        positions[count] = twin
        count += 1
    heap.clear(distances, nearest)
    squared_norm, exact = dot_product(query, query), local_block(np.float64)
    for first in range(0, count, LOCAL_SIZE):
        part = positions[first : min(first + LOCAL_SIZE, count)]
        measure_rows(vectors, part, query, squared_norm, exact)
        if count <= LOCAL_SIZE:
            heap.fill_sorted(distances, nearest, exact, part)
            return
        for number in range(len(part)):
            heap.offer(distances, nearest, get(exact, number), get(part, number))
    heap.sort(distances, nearest)
