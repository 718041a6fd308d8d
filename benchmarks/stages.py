"""Where a query's time goes: the engine's own steps, with a clock read between them."""

import ctypes
import time

import numba
import numpy as np

from orthoplex_index import Collection
from orthoplex_index.points.log import NO_ROWS
from orthoplex_index.search.knn import kernel
from orthoplex_index.search.knn.rerank import Lists
from orthoplex_index.search.scratch import BLOCK, scratch_for
from orthoplex_index.tables.gather import gather_rows

STAGES = ("project", "hash and probe", "gather", "estimate", "rerank")
COUNTS = ("probes", "entries", "candidates", "reranked")

_CLOCK = time.CLOCK_MONOTONIC
_read_clock = ctypes.CDLL(None).clock_gettime
_read_clock.argtypes, _read_clock.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_int


@numba.njit(_nrt=False)
def _lap(clock, totals, stage):
    before = clock[0] * 1_000_000_000 + clock[1]
    _read_clock(_CLOCK, clock.ctypes.data)
    totals[stage] += clock[0] * 1_000_000_000 + clock[1] - before


@numba.njit(_nrt=False)
def _timed(
    index, vectors, scope, effort, scratch, queries, distances, nearest, clock, totals, counts
):
    rows = scratch.rows[0]
    _read_clock(_CLOCK, clock.ctypes.data)
    for number in range(len(queries)):
        query, slot = queries[number], number % BLOCK
        if slot == 0:
            knn.project(index, queries[number : number + BLOCK], True, scratch)
        _lap(clock, totals, 0)
        probes = knn.probe(index, scratch.projected[1, slot], effort, scratch)
        _lap(clock, totals, 1)
        count, read = gather_rows(index.segments, probes, effort.reading, scratch.gathering, rows)
        count, _ = knn.apply_scope(scope, number, count, scratch)
        _lap(clock, totals, 2)
        weights, judge = knn.weigh(index, query, slot, scratch)
        candidates = Lists(rows[:count], scratch.values[0])
        knn.estimate_rows(index, vectors, query, scratch.codes[0], weights, candidates)
        _lap(clock, totals, 3)
        counts[3] += knn.rerank(
            index, vectors, query, judge, candidates, -1, effort, scratch, distances, nearest
        )
        _lap(clock, totals, 4)
        counts[0] += len(probes)
        counts[1] += read
        counts[2] += count


def time_stages(
    collection: Collection, queries: np.ndarray, k: int, recall: float, probes: int | None = None
) -> dict[str, float]:
    """Microseconds in each stage, and the work done, for one query. Empty if no table is used."""
    with collection._state.pin() as snapshot:
        points, index = snapshot.points, snapshot.index
        plan = index and index.calibration.plan(k, 0 if probes else k, 1 - recall)
        if not plan:
            return {}
        effort = index.calibration.probing(probes, plan.effort.margin) if probes else plan.effort
        if probes:
            effort = effort._replace(reading=effort.reading._replace(budget=0))
        scope = knn.Scope(points.alive.bitmap, True, NO_ROWS, NO_ROWS)
        runs = []
        for _ in range(7):
            totals, counts = np.zeros(len(STAGES)), np.zeros(len(COUNTS))
            _timed(
                index.searchable, points.vectors, scope, effort,
                scratch_for(points.rows, points.space.dim), queries,
                np.empty(k), np.empty(k, np.int32), np.zeros(2, np.int64), totals, counts,
            )  # fmt: skip
            runs.append(np.concatenate([totals / 1000, counts]) / len(queries))
    return dict(zip(STAGES + COUNTS, np.median(runs, axis=0).round(1).tolist(), strict=True))
