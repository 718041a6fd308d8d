"""Where a query's time goes: the engine's own steps, with a clock read between them."""

import ctypes
import time

import numba
import numpy as np

from orthoplex_index import Collection
from orthoplex_index.points.log import NO_ROWS
from orthoplex_index.search.knn import kernel
from orthoplex_index.search.knn.estimation import Query, estimate_rows, quantize_query
from orthoplex_index.search.knn.inputs import Batch
from orthoplex_index.search.knn.planner import Request
from orthoplex_index.search.knn.rerank import choose_finalists, rank_exactly, shortlist
from orthoplex_index.search.knn.runner import Neighbours
from orthoplex_index.search.scratch import BLOCK, scratch_for

STAGES = ("project", "hash and probe", "gather", "estimate", "shortlist", "rank")

_CLOCK = time.CLOCK_MONOTONIC
_read_clock = ctypes.CDLL(None).clock_gettime
_read_clock.argtypes, _read_clock.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_int


@numba.njit(_nrt=False)
def _lap(clock, totals, stage):
    before = clock[0] * 1_000_000_000 + clock[1]
    _read_clock(_CLOCK, clock.ctypes.data)
    totals[stage] += clock[0] * 1_000_000_000 + clock[1] - before


@numba.njit(_nrt=False)
def _timed(search, scratch, batch, clock, totals):
    _read_clock(_CLOCK, clock.ctypes.data)
    for number in range(len(batch.queries)):
        vector, stats, slot = batch.queries[number], batch.stats[number], number % BLOCK
        if slot == 0:
            kernel.project(search, scratch, batch.queries[number : number + BLOCK])
        _lap(clock, totals, 0)
        stats.probes = kernel.probe(search, scratch, slot)
        _lap(clock, totals, 1)
        gathered = kernel.gather(search, scratch, stats.probes)
        stats.candidates, _ = kernel.apply_scope(search, scratch, gathered, -1)
        _lap(clock, totals, 2)
        query = Query(vector, quantize_query(search, scratch, vector, slot))
        estimate_rows(search, scratch, query, scratch.candidates, stats.candidates)
        _lap(clock, totals, 3)
        stats.rescored, kth = shortlist(search, scratch, query, stats.candidates)
        _lap(clock, totals, 4)
        finalists = scratch.positions[
            : choose_finalists(search, scratch, query, stats.rescored, kth)
        ]
        rank_exactly(search, vector, finalists, batch.distances[number], batch.rows[number])
        _lap(clock, totals, 5)


def time_stages(
    collection: Collection, queries: np.ndarray, k: int, recall: float, probes: int | None = None
) -> dict[str, float]:
    """Microseconds in each stage, and the work done, for one query. Empty for an exact scan."""
    with collection._state.pin() as snapshot:
        points = snapshot.points
        if not (
            search := snapshot.planner(points.alive, Request(k, recall, "auto", probes))._first
        ):
            return {}
        found, runs = Neighbours.empty(len(queries), k), np.zeros((7, len(STAGES)))
        batch = Batch(queries, NO_ROWS, found.distances, found.rows, found.stats)
        scratch = scratch_for(points.rows, points.space.dim)
        for totals in runs:
            _timed(search.arguments, scratch, batch, np.zeros(2, np.int64), totals)
    times = dict(zip(STAGES, np.median(runs, axis=0) / 1000 / len(queries), strict=True))
    work = {name: found.stats[name].mean() for name in ("probes", "candidates", "rescored")}
    return {name: round(float(value), 1) for name, value in (times | work).items()}
