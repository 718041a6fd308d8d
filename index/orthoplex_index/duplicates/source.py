"""The two questions that a scan for pairs asks of its points, and one collection's answers."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.result_building import first_from
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.state.collection_state import CollectionState


class Criteria(NamedTuple):
    """Which pairs are wanted."""

    radius: float
    failure_probability: float
    filter: Any


class Queries(NamedTuple):
    """Points in order of serial."""

    serials: np.ndarray  # (n,) int64
    ids: np.ndarray  # (n,) of str
    vectors: np.ndarray  # (n, width) float32, as stored
    remaining: int  # the points after these, whether or not they pass the filter


class Partners(NamedTuple):
    """The points within the radius of some queries, in order of query and then distance."""

    queries: np.ndarray  # (m,) the number of the query
    serials: np.ndarray  # (m,) int64
    ids: np.ndarray  # (m,) of str
    distances: np.ndarray  # (m,) float64
    failure_bound: float

    def at(self, chosen: np.ndarray) -> "Partners":
        columns = self.queries, self.serials, self.ids, self.distances
        queries, serials, ids, distances = (each[chosen] for each in columns)
        return Partners(queries, serials, ids, distances, self.failure_bound)


class Source(Protocol):
    """Points with distinct serials, which each call sees as they are then.

    `without` lists the serials to leave out, in rising order.
    """

    def queries(self, start: int, limit: int, without: np.ndarray) -> Queries:
        """Up to `limit` points from the serial `start` on; none only if none remain."""

    def partners(
        self, vectors: np.ndarray, after: np.ndarray, without: np.ndarray, most: int | None
    ) -> Partners | None:
        """For each vector, those with serials above its `after`. None if there are over `most`."""


def _ids(points: Points, rows: np.ndarray) -> np.ndarray:
    return np.fromiter(points.ids.strings(rows), object, len(rows))


def _without(points: Points, selection: Selection, unwanted: np.ndarray) -> Selection:
    rows, serials = points.scroll_order
    places = serials.searchsorted(unwanted).clip(max=len(rows) - 1)
    chosen = selection.mask()
    chosen[rows[places[serials[places] == unwanted]]] = False
    return Selection.of(chosen)


class LocalSource:
    """The source of an embedded collection, or of one shard."""

    def __init__(self, state: CollectionState, executor: Executor, criteria: Criteria) -> None:
        self.state, self.executor, self.criteria = state, executor, criteria
        self._last: tuple[Selection, np.ndarray, Selection] | None = None

    def _selection(self, points: Points, without: np.ndarray) -> Selection:
        """Both calls of a step usually want the same one."""
        passing = points.select(self.criteria.filter)
        if not len(without) or not passing.count:
            return passing
        if self._last is None or self._last[0] is not passing or self._last[1] is not without:
            self._last = passing, without, _without(points, passing, without)
        return self._last[2]

    def queries(self, start: int, limit: int, without: np.ndarray) -> Queries:
        with self.state.pin() as snapshot:
            points = snapshot.points
            rows, end = first_from(points, self._selection(points, without), start, limit)
            serials, vectors = points.serials[rows], points.read_vectors(rows)
            return Queries(serials, _ids(points, rows), vectors, points.count - end)

    def partners(
        self, vectors: np.ndarray, after: np.ndarray, without: np.ndarray, most: int | None
    ) -> Partners | None:
        radius, failure_probability, _ = self.criteria
        with self.state.pin() as snapshot:
            points = snapshot.points
            found = snapshot.radius_search(self._selection(points, without)).within(
                vectors,
                radius,
                failure_probability,
                self.executor,
                after=after,
                most=UNLIMITED if most is None else most,
            )
            if found is None:
                return None
            serials, ids = points.serials[found.rows], _ids(points, found.rows)
        return Partners(found.queries, serials, ids, found.distances, found.failure_bound)
