"""The radius searches: `near` finds any near point, and `range` finds all of them.

Nothing but the choice of buckets can lose a point. They are read whole, no sketch prunes what they
hold, every candidate's distance is exact, and rows that are in no table yet are all candidates.
"""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.probing import MAX_PROBES, choose_probes
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.vectors import Vectors
from orthoplex_index.points.view import Points
from orthoplex_index.results import Stats
from orthoplex_index.schema.space import Space
from orthoplex_index.search import costs
from orthoplex_index.search.batch_steps import centred, rotated_of
from orthoplex_index.search.exact.scan import first_within, nearest_within
from orthoplex_index.search.guarantee import ProbeThreshold
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.search.radius.matches import RADIUS_STATS, Matches
from orthoplex_index.search.scratch import Scratch, scratch_for
from orthoplex_index.simd import handle
from orthoplex_index.tables.gather import WHOLE_BUCKET, GatherOptions, gather_rows, reset_counters

_WHOLE_BUCKETS = GatherOptions(WHOLE_BUCKET, 1, 0)
_SETTING_UP = 20_000.0  # the cost of what precedes the first probe


@dataclass(slots=True)
class Candidates:
    rows: np.ndarray  # int32, the most promising first
    probes: int | None = None  # None for a scan
    failure_bound: float = 0.0

    def stats(self, verified: int) -> Stats:
        return Stats("exact" if self.probes is None else "lsh", self.probes or 0, verified)


@dataclass(slots=True)
class Within:
    rows: np.ndarray  # int32, nearest first
    distances: np.ndarray
    truncated: bool
    failure_bound: float
    stats: Stats


def _project(
    index: Index, query: np.ndarray, radius: float, failure_probability: float
) -> tuple[np.ndarray, ProbeThreshold | None]:
    """The query as the polytopes take it, and the score down to which buckets must be probed."""
    model, guarantee = index.model, index.model.guarantee
    placed = centred(model.frame, query[None])
    rotated, norms = rotated_of(model.hash, placed)
    length, norm = float(placed.lengths[0]), float(norms[0])
    if (separation := guarantee.separation(radius, length, norm, index.segments)) is None:
        return rotated[0], None
    return rotated[0], guarantee.threshold_for(separation, failure_probability)


def _gather(index: Index, selection: Selection, scratch: Scratch, probes: int) -> np.ndarray:
    """The selected rows in the listed buckets, those of the best bucket first."""
    best_first = scratch.probing.probes[np.argsort(scratch.probing.costs[:probes])]
    rows = scratch.candidates.rows
    reset_counters(scratch.gathering)
    count, _ = gather_rows(
        index.arrays.segments, best_first, _WHOLE_BUCKETS, scratch.gathering, rows
    )
    rows = rows[:count]
    return rows[selection.holds(rows)] if selection.count < selection.span else rows


def candidates_within(
    points: Points,
    index: Index | None,
    selection: Selection,
    query: np.ndarray,
    radius: float,
    failure_probability: float,
) -> Candidates:
    """Rows among which any one point within `radius` is, but for that probability.

    They are all the selected rows when a scan is cheaper, or is the only way to that probability.
    """
    width = points.space.width
    budget = costs.exact_scan(selection.count, width) - _SETTING_UP
    if index is None or failure_probability == 0 or points.space.metric == "dot" or budget <= 0:
        return Candidates(selection.rows)

    rotated, threshold = _project(index, query, radius, failure_probability)
    if threshold is None:
        return Candidates(selection.rows)

    scratch = scratch_for(points.rows, points.space.dim)
    probes = choose_probes(index.model.hash, rotated, np.float32(threshold.score), scratch.probing)
    if probes >= MAX_PROBES or probes * costs.PROBE > budget:
        return Candidates(selection.rows)

    rows = _gather(index, selection, scratch, probes)
    if costs.exact_distances(len(rows), width) > budget:
        return Candidates(selection.rows)
    rows = np.concatenate([rows, selection.rows_from(index.hashed_rows)])
    return Candidates(rows, probes, threshold.failure_bound)


def find_near(points: Points, candidates: Candidates, query: np.ndarray, reach: float) -> Within:
    at, distance = first_within(points.vectors, candidates.rows, query, reach)
    hit = candidates.rows[at : at + 1]
    failure_bound = 0.0 if len(hit) else candidates.failure_bound
    return Within(hit, np.array([distance]), False, failure_bound, candidates.stats(at + len(hit)))


def find_in_range(
    points: Points, candidates: Candidates, query: np.ndarray, radius: float, limit: int
) -> Within:
    rows = candidates.rows
    size = max(min(limit, len(rows)), 1)
    distances, nearest = np.empty(size), np.empty(size, np.int32)
    within = nearest_within(points.vectors, rows, query, radius, distances, nearest)
    stats = candidates.stats(len(rows))
    return Within(
        nearest[:within], distances[:within], within > limit, candidates.failure_bound, stats
    )


class MatrixRows:
    """A matrix in stored form, as far as a radius search needs it to be like `Points`."""

    def __init__(self, space: Space, matrix: np.ndarray) -> None:
        self.space, self._matrix = space, np.ascontiguousarray(matrix)
        handles = np.array([handle(self._matrix)], np.int64)
        self.vectors = Vectors(handles, 31, space.width, space.dim, space.code)
        self.serials = np.arange(len(matrix), dtype=np.int64)


class RadiusSearch:
    """Radius searches among one selection of rows. Any thread may use it."""

    def __init__(
        self, points: Points | MatrixRows, index: Index | None, selection: Selection
    ) -> None:
        self._points, self._index, self._selection = points, index, selection

    def within(
        self,
        queries: np.ndarray,
        radius: float,
        failure_probability: float,
        executor: Executor,
        *,
        limit: int = UNLIMITED,
        after: np.ndarray | None = None,
        most: int = UNLIMITED,
    ) -> Matches | None:
        """The `limit` nearest rows within the radius of each query; None if there are over `most`.

        With `after`, a query sees only the rows whose serials are greater than its own value there.
        """
        work, truncated = np.zeros(len(queries), RADIUS_STATS), np.zeros(len(queries), bool)
        found = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
        held = 0
        for number, query in enumerate(queries):
            rows = self._selection.rows
            if after is not None:
                rows = rows[self._points.serials[rows] > after[number]]
            size = max(min(limit, len(rows)), 1)
            distances, nearest = np.empty(size), np.empty(size, np.int32)
            count = nearest_within(self._points.vectors, rows, query, radius, distances, nearest)
            work[number], truncated[number] = (0, 0, len(rows)), count > limit
            count = min(count, size)
            found.append((np.full(count, number, np.int32), nearest[:count], distances[:count]))
            if (held := held + count) > most:
                return None
        numbers, rows, distances = map(np.concatenate, zip(*found, strict=True))
        return Matches(numbers, rows, distances, truncated, 0.0, work)

    def near(
        self,
        queries: np.ndarray,
        radius: float,
        c: float,
        failure_probability: float,
        executor: Executor,
    ) -> Matches:
        """For each query, a row within `c * radius` if there is one within `radius`."""
        found = self.within(queries, c * radius, failure_probability, executor, limit=1)
        assert found is not None
        return found


def within_vectors(space: Space, vectors: np.ndarray) -> RadiusSearch:
    """A search among the rows of a matrix, whose serials are their numbers."""
    return RadiusSearch(MatrixRows(space, vectors), None, Selection.of(np.ones(len(vectors), bool)))
