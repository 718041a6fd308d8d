"""The radius searches: `near` finds any near point, and `within` finds all of them.

Nothing but the tests of signs can lose a point. Every row that passes them is a candidate, as is
every row that has no signs yet. A candidate is dropped only if it is certainly too far.
"""

from functools import cached_property

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.schema.space import Space
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.search.knn.planner import Planner, Request
from orthoplex_index.search.radius.kernel import QUERY_STATE, Found
from orthoplex_index.search.radius.matches import Matches, nearest_of
from orthoplex_index.search.radius.rows import MatrixRows, SignedRows
from orthoplex_index.search.radius.runner import Goal, RadiusScan
from orthoplex_index.search.signs.thresholds import LEAST_FAILURE

_FIRST_RECALL = 0.95
_FIRST_PROBES = 128  # without links, where a recall could take more than the whole search
ENOUGH_NEAR = 64  # points, of which the nearest is taken where any would do
_REMEMBERED_SCANS = 8


class RadiusSearch:
    """Radius searches among one selection of rows. It may be kept, and used by any thread."""

    def __init__(self, rows: SignedRows, index: Index | None, selection: Selection) -> None:
        self._rows, self._index, self._selection = rows, index, selection
        self._scans: dict[tuple[object, float], RadiusScan] = {}

    def within(
        self,
        queries: np.ndarray,
        radius: float | np.ndarray,
        failure_probability: float,
        executor: Executor,
        *,
        limit: int = UNLIMITED,
        after: np.ndarray | None = None,
        most: int = UNLIMITED,
        enough: int = UNLIMITED,
    ) -> Matches | None:
        """The `limit` nearest rows within the radius of each query; None if there are over `most`.

        With `after`, a query sees only the rows whose serials are greater than its own value there.
        A query stops at `enough` matches, so its nearest are then only the nearest of those.
        """
        scan, states = self._scan(len(queries), failure_probability, executor), _states(queries)
        states["radius"], states["after"] = radius, -1 if after is None else after
        found = scan.run(queries, states, Goal(limit, 1.0, enough, most), executor)
        if found is None:
            return None
        return Matches(*found, states["found"] > limit, scan.failure_bound, states, scan.is_exact)

    def near(
        self,
        queries: np.ndarray,
        radius: float,
        c: float,
        failure_probability: float,
        executor: Executor,
    ) -> Matches:
        """For each query, a row within `c * radius` if there is one within `radius`.

        Any such row will do, so the signs are read only for queries that k-NN finds none for.
        """
        scan, states = self._scan(len(queries), failure_probability, executor), _states(queries)
        parts, pending = [], np.ones(len(queries), bool)
        first = None if scan.is_exact else self._planner
        if first is not None and (tried := first.first_try(queries, executor)) is not None:
            pending = (tried.distances[:, 0] > c * radius) | (tried.rows[:, 0] < 0)
            states["probes"], states["candidates"] = (
                tried.stats["probes"],
                tried.stats["candidates"],
            )
            (numbers,) = (~pending).nonzero()
            hits = tried.rows[numbers, 0], tried.distances[numbers, 0]
            parts.append(Found(numbers.astype(np.int32), *hits))
        if not parts or pending.any():
            (numbers,) = pending.nonzero()
            states["radius"], states["after"] = radius, -1
            goal, theirs = Goal(1, c, UNLIMITED if scan.is_exact else ENOUGH_NEAR), states[numbers]
            found = scan.run(queries[numbers], theirs, goal, executor)
            assert found is not None
            states[numbers] = theirs
            parts.append(found._replace(queries=numbers[found.queries].astype(np.int32)))
        found = parts[0] if len(parts) == 1 else nearest_of(parts, 1)
        truncated = np.zeros(len(queries), bool)
        return Matches(*found, truncated, scan.failure_bound, states, scan.is_exact)

    @cached_property
    def _planner(self) -> Planner | None:
        points, index = self._rows.points, self._index
        if index is None or not isinstance(points, Points):
            return None
        probes = None if index.links.size else _FIRST_PROBES
        return Planner(points, index, self._selection, Request(1, _FIRST_RECALL, "auto", probes))

    def _scan(self, queries: int, failure_probability: float, executor: Executor) -> RadiusScan:
        points, selection, signs = self._rows.points, self._selection, None
        exact = costs.exact_scan(selection.count, points.space.width)
        is_worth_it = exact > costs.sign_scan(points.alive.count, points.space.dim)
        if is_worth_it and failure_probability >= LEAST_FAILURE:
            signs = self._rows.signs_for(selection, queries, executor)
        if (scan := self._scans.get(key := (signs, failure_probability))) is None:
            if len(self._scans) >= _REMEMBERED_SCANS:
                self._scans.clear()
            scan = RadiusScan(points, selection, signs, self._index, failure_probability)
            self._scans[key] = scan
        return scan


def _states(queries: np.ndarray) -> np.ndarray:
    return np.zeros(len(queries), QUERY_STATE)


def within_vectors(space: Space, vectors: np.ndarray) -> RadiusSearch:
    """A search among the rows of a matrix, whose serials are their numbers."""
    rows = MatrixRows(space, vectors)
    return RadiusSearch(SignedRows(rows, None), None, rows.alive)
