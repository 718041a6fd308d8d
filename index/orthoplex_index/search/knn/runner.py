"""Runs a batch of queries one way or the other: by an exact scan, or through the index."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.executor import Executor
from orthoplex_index.points.log import NO_ROWS
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.schema.settings import SKETCHED_METRICS
from orthoplex_index.search.exact.batch_scan import screen
from orthoplex_index.search.exact.scan import scan_each
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn import kernel
from orthoplex_index.search.knn.kernel import Effort, Scope
from orthoplex_index.search.scratch import BLOCK, scratch_for
from orthoplex_index.simd import FixedSignature

EXACT = -1  # in place of the probes of a query that was answered by a scan
_QUERIES_TO_SCREEN = 8
_QUERIES_A_SCAN = 64

_search = FixedSignature(knn.search)


@dataclass(slots=True)
class Neighbours:
    distances: np.ndarray  # (queries, k) float64
    rows: np.ndarray  # (queries, k) int32
    outcomes: np.ndarray  # (queries, 4) int64, by knn's columns

    @classmethod
    def empty(cls, queries: int, k: int) -> "Neighbours":
        shape = (queries, k)
        return cls(np.empty(shape), np.empty(shape, np.int32), np.empty((queries, 4), np.int64))

    def overwrite(self, which: np.ndarray, better: "Neighbours") -> None:
        self.distances[which], self.rows[which] = better.distances, better.rows
        self.outcomes[which] = better.outcomes

    def drop(self, own_rows: np.ndarray) -> None:
        """Take from each result its own row, or the last if that is not there."""
        dropped = self.rows == own_rows[:, None]
        dropped[~dropped.any(axis=1), -1] = True
        shape = (len(self.rows), self.rows.shape[1] - 1)
        self.rows = self.rows[~dropped].reshape(shape)
        self.distances = self.distances[~dropped].reshape(shape)


def scan_exactly(
    points: Points, selection: Selection, queries: np.ndarray, k: int, executor: Executor
) -> Neighbours:
    found = Neighbours.empty(len(queries), k)
    found.outcomes[:] = (EXACT, selection.count, selection.count, k)
    if k == 0:
        return found
    is_screened = points.space.metric in SKETCHED_METRICS and selection.count > 16 * k
    if is_screened and len(queries) >= _QUERIES_TO_SCREEN:
        found.distances, found.rows = screen(points, selection.rows, queries, k, executor)
        return found

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        scan_each(
            points.vectors, selection.rows, queries[part], found.distances[part], found.rows[part]
        )

    executor.split(
        len(queries), min(-(-len(queries) // executor.threads) or 1, _QUERIES_A_SCAN), work
    )
    return found


class IndexSearch:
    def __init__(
        self, effort: Effort, points: Points, index: Index, selection: Selection, k: int
    ) -> None:
        self.effort, self._k = effort, k
        scanned = selection.rows_from(index.hashed_rows if effort.most_probes else 0)
        self._scope = Scope(selection.bitmap, selection.count == selection.span, scanned, NO_ROWS)
        self._points, self._index = points, index

    def run(
        self, queries: np.ndarray, executor: Executor, own_rows: np.ndarray | None = None
    ) -> Neighbours:
        """`own_rows` has a row for each query to pass over."""
        found = Neighbours.empty(len(queries), self._k)

        def work(start: int, stop: int) -> None:
            part, scope = slice(start, stop), self._scope
            if own_rows is not None:
                scope = scope._replace(own_rows=own_rows[part])
            self._call(
                scope, queries[part], found.distances[part], found.rows[part], found.outcomes[part]
            )

        if len(queries) <= BLOCK and own_rows is None:
            self._call(self._scope, queries, found.distances, found.rows, found.outcomes)
        else:
            executor.split(len(queries), BLOCK if executor.threads > 1 else 8 * BLOCK, work)
        return found

    def _call(self, scope: Scope, *arrays: np.ndarray) -> None:
        points = self._points
        scratch = scratch_for(points.rows, points.space.dim)
        _search(self._index.searchable, points.vectors, scope, self.effort, scratch, *arrays)
