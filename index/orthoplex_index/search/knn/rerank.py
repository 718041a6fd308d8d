"""The rerank, which turns estimates into answers by rescoring the best candidates more precisely.

Its depth is measured on the spot. Each rescored row shows how wrong its estimate was, and the
rerank stops when the next estimate is `margin` such errors beyond the k-th best. So the depth
follows k, the filter and the query, with no help from calibration but that one number.

A wide vector is rescored from its 8-bit codes, and a narrow one from the vector itself. Exact
distances then order the last k or so.
"""

import numpy as np

from orthoplex_index.points.distances import measure_rows
from orthoplex_index.points.vectors import dot_product
from orthoplex_index.search.exact import heap
from orthoplex_index.search.knn.estimation import Query
from orthoplex_index.search.knn.inputs import Search
from orthoplex_index.search.scratch import Scratch
from orthoplex_index.simd import (
    LOCAL_SIZE,
    end_values,
    get,
    inline,
    kernel,
    kth_smallest,
    local_block,
    positions_at_most,
    put,
    rank_limit,
)
from orthoplex_index.sketches.estimates import estimate, factor_of

_LARGEST = 3e38
_FINE_TOLERANCE = 2.6  # steps, within which two fine values may be out of order: 4 standard errors
# Both in steps. Copies of one vector all err alike, and so show less spread than there is.
_LEAST_REACH, _LEAST_SPREAD = 0.1, 0.12
_USUAL_DEPTH = 2.5  # rows rescored for each hit
_FLOAT32_ERROR = 3e-7


@kernel
def _rescore(
    search: Search, scratch: Scratch, query: Query, rows: np.ndarray, out: np.ndarray
) -> None:
    fine, scale, vector = search.arrays.fine_records, query.scale, query.vector
    if fine.size:
        estimate(8, fine, rows, scratch.fine_codes, scale.fine_weights, out)
        return
    squared_norm, exact = dot_product(vector, vector), local_block(np.float64)
    for first in range(0, len(rows), LOCAL_SIZE):
        part = rows[first : first + LOCAL_SIZE]
        measure_rows(search.vectors, part, vector, squared_norm, exact)
        for number in range(len(part)):
            found = get(exact, number)
            value = (scale.linear + scale.squared * found) * found + scale.constant
            put(out, first + number, min(value, _LARGEST))


@inline
def _widened(margin: float, depth: float) -> float:
    """For a shortlist `depth` times as long as usual: among more rivals, more err by so much."""
    return min(np.sqrt(margin**2 + 3 * np.log(max(depth, 1.0))), max(margin + 0.8, 3.0))


@kernel
def shortlist(search: Search, scratch: Scratch, query: Query, count: int) -> tuple[int, float]:
    """Rescore the best of `count` candidates into the shortlist; return its size and k-th value.

    Among candidates unlike those of calibration, estimates that run low are the sign of a sketch
    that tells them apart poorly. `distrust_bias` is for those.
    """
    candidates, estimates = scratch.candidates
    listed, positions, records = scratch.shortlist, scratch.positions, search.arrays.records
    k, effort = search.k, search.effort
    done, errors, squared_errors, kth = 0, 0.0, 0.0, _LARGEST
    limit = rank_limit(estimates, count, k + 4 + k // 8, 2 + k // 8)
    while True:
        chosen = positions_at_most(estimates, count, limit, positions)
        if chosen == 0:
            return done, kth
        if done and chosen > 2 * done:  # the k-th best may yet improve: go in steps
            limit = rank_limit(estimates, count, done, done // 2)
            chosen = positions_at_most(estimates, count, limit, positions)
        rows, values = listed.rows[done : done + chosen], listed.values[done:]
        for number in range(chosen):
            put(rows, number, get(candidates, get(positions, number)))
        _rescore(search, scratch, query, rows, values)
        for number in range(chosen):
            error = np.float64(get(values, number)) - get(estimates, get(positions, number))
            errors, squared_errors = errors + error, squared_errors + error * error
            put(estimates, get(positions, number), np.inf)
        done += chosen
        end_values(listed.values, done)
        kth, bias = np.float64(kth_smallest(listed.values, done, k)), errors / done
        spread = np.sqrt(max(squared_errors / done - bias * bias, 0.0))
        step = query.scale.step * factor_of(records, rows[0]) if records.size else 0.0
        reach = kth - (min(bias, 0.0) if effort.distrust_bias else bias)
        margin = _widened(effort.margin, done / (_USUAL_DEPTH * (k + 2)))
        reach += max(margin * max(spread, _LEAST_SPREAD * step), _LEAST_REACH * step)
        limit = np.float32(reach if reach < _LARGEST else _LARGEST)


@inline
def choose_finalists(search: Search, scratch: Scratch, query: Query, count: int, kth: float) -> int:
    """List in `scratch.positions` the shortlisted rows that may be among the k best; count them."""
    (rows, values), fine, finalists = (
        scratch.shortlist,
        search.arrays.fine_records,
        scratch.positions,
    )
    tolerance = _FLOAT32_ERROR * (abs(kth) + abs(query.scale.constant))
    if fine.size:
        largest = 0.0
        for number in range(count):
            largest = max(largest, float(factor_of(fine, get(rows, number))))
        tolerance += _FINE_TOLERANCE * query.scale.step * largest
    count = positions_at_most(values, count, np.float32(min(kth + tolerance, _LARGEST)), finalists)
    for number in range(count):
        put(finalists, number, get(rows, get(finalists, number)))
    return count


@kernel
def rank_exactly(
    search: Search, vector: np.ndarray, rows: np.ndarray, distances: np.ndarray, nearest: np.ndarray
) -> None:
    """Fill `distances` and `nearest` with the nearest of `rows`, by exact distance."""
    heap.clear(distances, nearest)
    squared_norm, exact = dot_product(vector, vector), local_block(np.float64)
    for first in range(0, len(rows), LOCAL_SIZE):
        part = rows[first : first + LOCAL_SIZE]
        measure_rows(search.vectors, part, vector, squared_norm, exact)
        if len(rows) <= LOCAL_SIZE:
            heap.fill_sorted(distances, nearest, exact, part)
            return
        for number in range(len(part)):
            heap.offer(distances, nearest, get(exact, number), get(part, number))
    heap.sort(distances, nearest)
