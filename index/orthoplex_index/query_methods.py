"""The methods of an embedded collection that find the best k points."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_common.values import plain_filter
from orthoplex_index import result_building
from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.embedding.collections import embedded
from orthoplex_index.errors import InvalidRequestError, NotFoundError, shown
from orthoplex_index.maintenance.jobs import Maintenance
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.points.ids import NO_ROW, pack
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.radius_methods import Fields, Filter, Id, Include, RadiusMethods
from orthoplex_index.ranking.ranker import Ranker, both
from orthoplex_index.ranking.request import checked_ranking
from orthoplex_index.results import (
    BatchResult,
    QueryResult,
)
from orthoplex_index.schema import arguments
from orthoplex_index.search.knn.planner import Planner, Request, checked_request
from orthoplex_index.state.collection_state import CollectionState
from orthoplex_index.state.snapshot import Snapshot
from orthoplex_index.text.search import best_matches

Method = Literal["auto", "lsh", "exact"]
Mode = Literal["vector", "keyword", "hybrid"]

_ALONE = Executor()
_PLAIN = (None, None, 0.5, 0, None, None, 1, 0.0)  # the options of a query that is one search


class QueryMethods(RadiusMethods):
    """A base of `Collection`."""

    def __init__(
        self, state: CollectionState, pool: ThreadPoolExecutor, threads: int, scheduler: Scheduler
    ) -> None:
        super().__init__(state, pool, threads)
        self._maintenance, self._scheduler = Maintenance(state, pool, threads), scheduler
        scheduler.watch(state.name, self._maintenance)

    def query(
        self,
        vector: ArrayLike | None = None,
        k: int = 10,
        *,
        id: Id | None = None,
        filter: Filter = None,
        recall: float | None = None,
        method: Method = "auto",
        probes: int | None = None,
        include: Include = None,
        fields: Fields = None,
        text: str | None = None,
        mode: Mode | None = None,
        keyword_weight: float = 0.5,
        offset: int = 0,
        max_distance: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
        diversity: float = 0.0,
    ) -> QueryResult:
        """The k best points for a vector, the point `id` (which is left out), a `text`, or both.

        `mode` ranks by vector, by the text's keywords, or by both; by default, by all that is
        possible. `group_by` gives the k best values of a field, each with `group_size` hits.
        `diversity`, from 0 to 1, prefers hits that differ from each other.
        """
        if vector is not None and id is not None:
            raise InvalidRequestError("query takes either a vector or an id")
        row = None if vector is None else self._space.encode_row(vector)
        parts, has_vector = arguments.include(include, fields), row is not None or id is not None
        given = text, mode, keyword_weight, offset, max_distance, group_by, group_size, diversity
        if has_vector and text is None and given == _PLAIN:
            return self._nearest(row, id, self._request(k, recall, method, probes), filter, parts)
        settings = self._state.settings
        is_keyword = mode == "keyword" or (mode is None and settings.model is None)
        if is_keyword and text is not None and not has_vector and given[2:] == _PLAIN[2:]:
            text = arguments.query_text(text)
            return self._by_keyword(text, None, arguments.positive_integer("k", k), filter, parts)
        ranking = checked_ranking(
            has_vector,
            settings.model is not None,
            text=text,
            mode=mode,
            k=k,
            offset=offset,
            keyword_weight=keyword_weight,
            max_distance=max_distance,
            group_by=group_by,
            group_size=group_size,
            diversity=diversity,
        )
        if id is not None:
            with self._state.pin() as snapshot:
                row = snapshot.points.read_vectors(_row_of(snapshot.points, id))[0]
            filter = both(filter, {"$id": {"$ne": arguments.point_id(id).decode()}})
        elif row is None and text is not None and ranking.mode != "keyword":
            row = self._space.encode_row(embedded(settings, [text], are_queries=True)[0])

        def search(mode: str, k: int, filter: Any, include: arguments.Include) -> QueryResult:
            if mode == "vector":
                return self._nearest(
                    row, None, self._request(k, recall, method, probes), filter, include
                )
            return self._by_keyword(text or "", row, k, filter, include)

        if ranking.is_one_search:
            return search(ranking.mode, ranking.k, filter, parts)
        return Ranker(search, ranking, plain_filter(filter), parts).result(self._space.metric)

    def _by_keyword(
        self, text: str, row: np.ndarray | None, k: int, filter: Filter, parts: arguments.Include
    ) -> QueryResult:
        with self._state.pin() as snapshot:
            points, field = snapshot.points, self._state.settings.text_field
            found = best_matches(points, field, points.language, text, points.select(filter), k)
            return result_building.keyword_result(points, found, row, parts)

    def _nearest(
        self,
        row: np.ndarray | None,
        id: Id | None,
        request: Request,
        filter: Filter,
        parts: arguments.Include,
    ) -> QueryResult:
        with self._state.pin() as snapshot:
            points, own = snapshot.points, None
            selection = points.select(filter)
            if row is None:
                own = _row_of(points, id)
                row, own = points.read_vectors(own)[0], own if selection.holds(own)[0] else None
            if own is not None:
                request = request._replace(k=request.k + 1)
            planner = self._planner(snapshot, selection, filter, row, request)
            if own is None and (answer := planner.run_singly(row)) is not None:
                return result_building.single_result(points, answer, parts)
            found = planner.run(row[None], _ALONE)
            if own is not None:
                found.drop(own)
            return result_building.query_result(points, found, parts)

    def query_batch(
        self,
        vectors: ArrayLike,
        k: int = 10,
        *,
        filter: Filter = None,
        recall: float | None = None,
        method: Method = "auto",
        probes: int | None = None,
        include: Include = None,
        fields: Fields = None,
        threads: int | None = None,
    ) -> BatchResult:
        """`query` for each row of a matrix, on `threads` threads; by default, on all cores."""
        queries = self._space.encode(vectors)
        request, parts = (
            self._request(k, recall, method, probes),
            arguments.include(include, fields),
        )
        executor = self._executor(threads)
        with self._state.pin() as snapshot:
            selection = snapshot.points.select(filter)
            found = self._planner(snapshot, selection, filter, queries, request).run(
                queries, executor
            )
            return result_building.batch_result(snapshot.points, found, parts)

    def _request(self, k: int, recall: float | None, method: str, probes: int | None) -> Request:
        recall = self._state.settings.target_recall if recall is None else recall
        given = k, recall, method, probes, self._maintenance.auditor.boost, self._state.shards
        try:
            request = checked_request(*given)
        except TypeError:  # an argument that cannot be hashed, and so is wrong
            request = checked_request.__wrapped__(*given)
        if method == "lsh" or (method == "auto" and probes is not None):
            self._maintenance.ensure_index()
        return request

    def _planner(
        self,
        snapshot: Snapshot,
        selection: Selection,
        filter: Filter,
        queries: np.ndarray,
        request: Request,
    ) -> Planner:
        """For one query or a matrix of them, which the audit may take a sample of."""
        if request.k > selection.count:
            request = request._replace(k=selection.count)
        auditor = self._maintenance.auditor
        if auditor.has_room and snapshot.index is not None and request.method != "exact":
            auditor.notice(np.atleast_2d(queries), request, filter)
            self._scheduler.watch(self._state.name, self._maintenance)
        return snapshot.planner(selection, request)


def _row_of(points: Points, id: Id | None) -> np.ndarray:
    if (own := points.find(pack([arguments.point_id(id)])))[0] == NO_ROW:
        raise NotFoundError(f"there is no point {shown(id)}", "point_not_found")
    return own
