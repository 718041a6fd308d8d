"""The methods of an embedded collection that take a radius."""

import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal
from uuid import UUID

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_common.pairs import MAX_PAIRS, PairCollector
from orthoplex_common.values import plain_filter
from orthoplex_index import result_building
from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.duplicates import scans
from orthoplex_index.duplicates.source import LocalSource
from orthoplex_index.embedding.collections import radius_query
from orthoplex_index.errors import InvalidRequestError, NotFoundError, shown
from orthoplex_index.points.ids import NO_ROW, pack
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.results import (
    DuplicatesResult,
    NearBatchResult,
    NearResult,
    PairsResult,
    RangeBatchResult,
    RangeResult,
)
from orthoplex_index.schema import arguments
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.state.collection_state import CollectionState

Id = str | int | UUID
Filter = Mapping[str, Any] | None
Include = Iterable[Literal["metadata", "vector"]] | None
Fields = Iterable[str] | None
Target = np.ndarray | bytes  # vectors in stored form, or the id of a point

_ALONE = Executor()


def _resolved(points: Points, target: Target, filter: Filter) -> tuple[np.ndarray, Selection]:
    """The queries, and the rows to search. A point that is named by its id is left out."""
    selection = points.select(filter)
    if not isinstance(target, bytes):
        return target, selection
    if (own := points.find(pack([target])))[0] == NO_ROW:
        raise NotFoundError(f"there is no point {shown(target.decode())}", "point_not_found")
    return points.read_vectors(own), selection.changed(0, own[selection.holds(own)])


class RadiusMethods:
    """A base of `Collection`."""

    def __init__(self, state: CollectionState, pool: ThreadPoolExecutor, threads: int) -> None:
        self._state, self._space = state, state.space
        self._pool, self._threads = pool, threads

    def near(
        self,
        vector: ArrayLike | None = None,
        radius: float | None = None,
        *,
        id: Id | None = None,
        text: str | None = None,
        c: float = 2.0,
        failure_probability: float = 0.01,
        filter: Filter = None,
        include: Include = None,
        fields: Fields = None,
    ) -> NearResult:
        """A point within `c * radius` of a vector, a `text` or an `id`, if one is within `radius`.

        It fails to find one with at most `failure_probability`, whatever the data and the query.
        """
        target = self._target("near", vector, id, text)
        return self._near(
            target,
            radius,
            c,
            failure_probability,
            filter,
            arguments.include(include, fields),
            _ALONE,
        )[0]

    def near_batch(
        self,
        vectors: ArrayLike,
        radius: float,
        *,
        c: float = 2.0,
        failure_probability: float = 0.01,
        filter: Filter = None,
        include: Include = None,
        fields: Fields = None,
        threads: int | None = None,
    ) -> NearBatchResult:
        """`near` for each row of a matrix, on `threads` threads; by default, on all cores."""
        queries, executor = self._space.encode(vectors), self._executor(threads)
        return NearBatchResult(
            self._near(
                queries,
                radius,
                c,
                failure_probability,
                filter,
                arguments.include(include, fields),
                executor,
            )
        )

    def range(
        self,
        vector: ArrayLike | None = None,
        radius: float | None = None,
        *,
        id: Id | None = None,
        text: str | None = None,
        limit: int = 1000,
        failure_probability: float = 0.01,
        filter: Filter = None,
        include: Include = None,
        fields: Fields = None,
    ) -> RangeResult:
        """The points within `radius` of a vector, a `text` or the point `id`, nearest first.

        Each may be missed with `failure_probability`.
        """
        target = self._target("range", vector, id, text)
        return self._range(
            target,
            radius,
            limit,
            failure_probability,
            filter,
            arguments.include(include, fields),
            _ALONE,
        )[0]

    def range_batch(
        self,
        vectors: ArrayLike,
        radius: float,
        *,
        limit: int = 1000,
        failure_probability: float = 0.01,
        filter: Filter = None,
        include: Include = None,
        fields: Fields = None,
        threads: int | None = None,
    ) -> RangeBatchResult:
        """`range` for each row of a matrix, on `threads` threads; by default, on all cores."""
        queries, executor = self._space.encode(vectors), self._executor(threads)
        return RangeBatchResult(
            self._range(
                queries,
                radius,
                limit,
                failure_probability,
                filter,
                arguments.include(include, fields),
                executor,
            )
        )

    def pairs(
        self,
        radius: float,
        *,
        failure_probability: float = 0.01,
        filter: Filter = None,
        progress: bool = False,
        max_pairs: int = MAX_PAIRS,
    ) -> PairsResult:
        """Each pair of points within `radius`, once. Any one may be missed with that probability.

        More than `max_pairs` is an error. `progress` shows a bar on standard error.
        """
        collector = PairCollector(max_pairs)
        for step in self._scan(scans.PairScan, radius, failure_probability, filter, progress):
            collector.add(step.ids.ravel().tolist(), step.distances, step.failure_bound)
        return collector.result()

    def duplicates(
        self,
        radius: float,
        *,
        failure_probability: float = 0.01,
        filter: Filter = None,
        progress: bool = False,
    ) -> DuplicatesResult:
        """Groups of a point to keep and the newer ones within `radius` of it. It deletes nothing.

        Oldest first, a point is kept unless one that is already kept is within the radius.
        """
        return scans.grouped(
            self._scan(scans.DuplicateScan, radius, failure_probability, filter, progress)
        )

    def _executor(self, threads: int | None = None) -> Executor:
        if threads is None:
            return Executor(self._pool, self._threads)
        threads = arguments.positive_integer("threads", threads)
        return Executor(self._pool, min(threads, self._threads))

    def _target(
        self, method: str, vector: ArrayLike | None, id: Id | None, text: str | None
    ) -> Target:
        if (vector is not None) + (id is not None) + (text is not None) != 1:
            raise InvalidRequestError(f"{method} takes either a vector or an id, or else a text")
        if text is not None:
            return self._space.encode(radius_query(self._state.settings, text))
        return arguments.point_id(id) if vector is None else self._space.encode_one(vector)

    def _near(
        self,
        target: Target,
        radius: float | None,
        c: float,
        failure_probability: float,
        filter: Filter,
        parts: arguments.Include,
        executor: Executor,
    ) -> list[NearResult]:
        arguments.true_metric(self._space.metric, "near")
        radius, c = arguments.number("radius", radius, 0), arguments.number("c", c, 1)
        delta = arguments.failure_probability(failure_probability)
        with self._state.pin() as snapshot:
            queries, selection = _resolved(snapshot.points, target, filter)
            found = snapshot.radius_search(selection).near(queries, radius, c, delta, executor)
            return result_building.near_results(snapshot.points, found, len(queries), parts)

    def _range(
        self,
        target: Target,
        radius: float | None,
        limit: int,
        failure_probability: float,
        filter: Filter,
        parts: arguments.Include,
        executor: Executor,
    ) -> list[RangeResult]:
        radius = arguments.number("radius", radius, -math.inf if self._space.metric == "dot" else 0)
        limit = min(arguments.positive_integer("limit", limit), UNLIMITED)
        delta = arguments.failure_probability(failure_probability)
        with self._state.pin() as snapshot:
            queries, selection = _resolved(snapshot.points, target, filter)
            most = parts.most_hits if limit * len(queries) > parts.most_hits else UNLIMITED
            found = snapshot.radius_search(selection).within(
                queries, radius, delta, executor, limit=limit, most=most
            )
            if found is None:
                raise InvalidRequestError(
                    f"the reply would hold over {most:,} hits (--max-hits); "
                    "send fewer vectors, or lower the limit or the radius",
                    "limit_exceeded",
                )
            return result_building.range_results(snapshot.points, found, parts)

    def _scan(
        self,
        kind: type[scans.Scan],
        radius: float,
        failure_probability: float,
        filter: Filter,
        progress: bool,
    ) -> Iterator[PairsResult]:
        metric, size = self._space.metric, scans.QUERIES_A_THREAD * self._threads
        filter = plain_filter(filter)
        criteria = scans.checked_criteria(kind.name, metric, radius, failure_probability, filter)
        pace = scans.Pace(2.0, least_queries=size // 4, most_queries=size, most_pairs=500_000)
        source = LocalSource(self._state, self._executor(), criteria, pace.seconds)
        scan = kind(source, pace, scans.Position(size))
        return scan.to_end(self._state.snapshot.points.count, progress)
