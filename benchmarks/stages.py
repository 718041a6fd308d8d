"""Where a query's time goes: the engine's own steps, with a clock read between them."""

import ctypes
import time

import numba
import numpy as np

from orthoplex_index import Collection
from orthoplex_index.search.knn import kernel
from orthoplex_index.search.knn.estimation import Query, quantize_query
from orthoplex_index.search.knn.inputs import NO_HIDDEN_ROWS, Batch
from orthoplex_index.search.knn.planner import Request
from orthoplex_index.search.knn.rerank import choose_finalists, rank_exactly, shortlist
from orthoplex_index.search.knn.runner import Neighbours
from orthoplex_index.search.knn.walk import advance, not_started
from orthoplex_index.search.scratch import BLOCK, scratch_for

STAGES = ("project", "probe", "follow links", "shortlist", "rank")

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
        query = Query(vector, slot, quantize_query(search, scratch, vector, slot))
        kernel.start_gathering(scratch, batch.hidden[0])
        _lap(clock, totals, 0)
        stats.probes = gathered = 0
        if len(search.effort.walk.stages):
            entered = advance(search, scratch, query, not_started())
            _lap(clock, totals, 1)
            stats.probes, gathered = kernel.walk(search, scratch, query, entered)
        elif search.effort.max_probes:
            stats.probes, gathered = kernel.probe_tables(search, scratch, query)
            _lap(clock, totals, 1)
        stats.candidates = kernel.add_unhashed(search, scratch, query, gathered, False)
        _lap(clock, totals, 2)
        stats.rescored, kth = shortlist(search, scratch, query, stats.candidates)
        _lap(clock, totals, 3)
        count = choose_finalists(search, scratch, query, stats.rescored, kth)
        distances, rows = batch.distances[number], batch.rows[number]
        rank_exactly(search, vector, scratch.positions[:count], distances, rows)
        _lap(clock, totals, 4)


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
        batch = Batch(queries, NO_HIDDEN_ROWS, found.distances, found.rows, found.stats)
        scratch = scratch_for(points.rows, points.space.dim)
        for totals in runs:
            _timed(search.arguments, scratch, batch, np.zeros(2, np.int64), totals)
    times = dict(zip(STAGES, np.median(runs, axis=0) / 1000 / len(queries), strict=True))
    work = {name: found.stats[name].mean() for name in ("probes", "candidates", "rescored")}
    return {name: round(float(value), 1) for name, value in (times | work).items()}
