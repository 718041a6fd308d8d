"""Runs a batch of queries one way or the other: by an exact scan, or through the index."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.points.log import NO_ROWS
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search import knn
from orthoplex_index.search.exact import scan_each
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn import Effort, Scope
from orthoplex_index.search.scratch import BLOCK, scratch_for
from orthoplex_index.search.screen import screen
from orthoplex_index.settings import SKETCHED_METRICS
from orthoplex_index.simd import Typed

EXACT = -1  # in place of the probes of a query that was answered by a scan
_QUERIES_TO_SCREEN = 8
_QUERIES_A_SCAN = 64

_search = Typed(knn.search)


@dataclass(slots=True)
class Found:
    distances: np.ndarray  # (queries, k) float64
    rows: np.ndarray  # (queries, k) int32
    outcomes: np.ndarray  # (queries, 4) int64, by knn's columns

    @classmethod
    def empty(cls, queries: int, k: int) -> "Found":
        shape = (queries, k)
        return cls(np.empty(shape), np.empty(shape, np.int32), np.empty((queries, 4), np.int64))

    def overwrite(self, which: np.ndarray, better: "Found") -> None:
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
    points: Points, selection: Selection, queries: np.ndarray, k: int, crew: Crew
) -> Found:
    found = Found.empty(len(queries), k)
    found.outcomes[:] = (EXACT, selection.count, selection.count, k)
    if k == 0:
        return found
    is_screened = points.space.metric in SKETCHED_METRICS and selection.count > 16 * k
    if is_screened and len(queries) >= _QUERIES_TO_SCREEN:
        found.distances, found.rows = screen(points, selection.rows, queries, k, crew)
        return found

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        scan_each(
            points.vectors, selection.rows, queries[part], found.distances[part], found.rows[part]
        )

    crew.split(len(queries), min(-(-len(queries) // crew.threads) or 1, _QUERIES_A_SCAN), work)
    return found


class IndexSearch:
    def __init__(
        self, effort: Effort, points: Points, index: Index, selection: Selection, k: int
    ) -> None:
        self.effort, self._k = effort, k
        scanned = selection.rows_from(index.tabled if effort.most_probes else 0)
        self._scope = Scope(selection.bitmap, selection.count == selection.span, scanned, NO_ROWS)
        self._points, self._index = points, index

    def run(self, queries: np.ndarray, crew: Crew, own_rows: np.ndarray | None = None) -> Found:
        """`own_rows` has a row for each query to pass over."""
        found = Found.empty(len(queries), self._k)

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
            crew.split(len(queries), BLOCK if crew.threads > 1 else 8 * BLOCK, work)
        return found

    def _call(self, scope: Scope, *arrays: np.ndarray) -> None:
        points = self._points
        scratch = scratch_for(points.rows, points.space.dim)
        _search(self._index.searchable, points.vectors, scope, self.effort, scratch, *arrays)
