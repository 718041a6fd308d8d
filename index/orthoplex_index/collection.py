"""The embedded collection. Its methods check their arguments and delegate."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_index import result_building
from orthoplex_index.analysis import clustering
from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.duplicates import skipping
from orthoplex_index.errors import InvalidRequestError, NotFoundError, OrthoplexError, shown
from orthoplex_index.maintenance import backups
from orthoplex_index.maintenance.jobs import Maintenance
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.metadata import documents
from orthoplex_index.points.ids import NO_ROW, pack
from orthoplex_index.points.selection import Selection
from orthoplex_index.radius_methods import Filter, Id, Include, RadiusMethods
from orthoplex_index.results import (
    BatchResult,
    ClustersResult,
    CollectionInfo,
    CountResult,
    DeleteResult,
    GetResult,
    Quality,
    QueryResult,
    ScrollResult,
    UpdateResult,
    UpsertResult,
)
from orthoplex_index.schema import arguments
from orthoplex_index.schema.settings import reconfigured
from orthoplex_index.search.knn.planner import Planner, Request, checked_request
from orthoplex_index.state.collection_state import CollectionState
from orthoplex_index.state.snapshot import Snapshot
from orthoplex_index.storage import archive
from orthoplex_index.tuning.quality import quality_of

Ids = Id | Iterable[Id] | np.ndarray
Method = Literal["auto", "lsh", "exact"]
Result = TypeVar("Result")

_ALONE = Executor()


class Collection(RadiusMethods):
    """Points of one dimension and metric. Get one from a `Database`; any thread may use it."""

    def __init__(
        self, state: CollectionState, pool: ThreadPoolExecutor, threads: int, scheduler: Scheduler
    ) -> None:
        super().__init__(state, pool, threads)
        self._maintenance, self._scheduler = Maintenance(state, pool, threads), scheduler
        scheduler.watch(state.name, self._maintenance)

    def __repr__(self) -> str:
        return f"Collection({self.name!r}, dim={self.dim}, metric={self.metric!r})"

    @property
    def name(self) -> str:
        return self._state.name

    @property
    def dim(self) -> int:
        return self._space.dim

    @property
    def metric(self) -> str:
        return self._space.metric

    def info(self) -> CollectionInfo:
        """The collection's settings, size and index parameters."""
        settings = self._state.settings
        with self._state.peek() as snapshot:
            points, index = snapshot.points, snapshot.index
            chosen = index.model.parameters if index else {}
            given = settings.index.model_dump()
            is_current = index is not None and index.fit.settings == given
            return CollectionInfo(
                name=self.name,
                dim=self.dim,
                metric=self.metric,
                target_recall=settings.target_recall,
                count=points.count,
                index=given | chosen if is_current else given,
                indexed=points.count - len(points.alive.rows_from(index.hashed_rows))
                if index
                else 0,
                memory_bytes=points.nbytes + (index.nbytes if index else 0),
                disk_bytes=points.store.disk_bytes,
            )

    def configure(
        self, *, target_recall: float | None = None, index: Mapping[str, Any] | None = None
    ) -> CollectionInfo:
        """Change settings. Keys of `index` are merged in, and None makes one automatic again."""
        change = partial(reconfigured, target_recall=target_recall, index=index)
        self._write(lambda: self._state.configure(change))
        return self.info()

    def upsert(
        self,
        ids: Ids,
        vectors: ArrayLike,
        metadata: Iterable[Mapping[str, Any] | None] | None = None,
        *,
        batch_size: int | None = None,
        progress: bool = False,
        skip_within: float | None = None,
    ) -> UpsertResult:
        """Add points, replacing those with the same ids. They are durable and searchable on return.

        The write is one transaction, or one for each `batch_size` points. Everything is checked
        before anything is written. `progress` shows a bar on standard error. `skip_within` leaves
        out each point that lies within that distance of another id's, and lists it in `skipped`.
        """
        keys, rows = arguments.point_ids(ids), self._space.encode(vectors)
        if len(keys) != len(rows):
            raise InvalidRequestError(f"there are {len(keys)} ids but {len(rows)} vectors")
        texts = documents.encode(metadata, len(keys))
        radius = None if skip_within is None else skipping.checked_radius(self.metric, skip_within)
        written, skipped = 0, []
        for part in arguments.batches(len(keys), batch_size, progress):
            columns = keys[part], rows[part], texts[part]
            if radius is None:
                written += self._write(partial(self._state.upsert, *columns))
            else:
                batch, executor = archive.Batch(*columns), self._executor()
                result = self._write(partial(skipping.upsert, self._state, batch, radius, executor))
                written += result
                skipped += result.skipped
        return UpsertResult(written, skipped)

    def update_metadata(
        self, ids: Ids, metadata: Iterable[Mapping[str, Any] | None]
    ) -> UpdateResult:
        """Apply a JSON merge patch to each point's metadata. Unknown ids are passed over."""
        keys = arguments.point_ids(ids)
        if metadata is None:
            raise InvalidRequestError("metadata must hold a patch for each id", "invalid_metadata")
        patches = documents.encode(metadata, len(keys))
        return UpdateResult(self._write(lambda: self._state.patch(keys, patches)))

    def delete(self, ids: Ids | None = None, *, filter: Filter = None) -> DeleteResult:
        """Delete by ids, or by a filter that is not empty. Unknown ids are passed over."""
        arguments.check_deletion(ids, filter)
        if ids is not None:
            keys = arguments.point_ids(ids)
            return DeleteResult(self._write(lambda: self._state.delete_ids(keys)))
        return DeleteResult(self._write(lambda: self._state.delete_matching(filter)))

    def get(self, ids: Ids, *, include: Include = None) -> GetResult:
        """The points with these ids, in that order. Unknown ids are left out."""
        keys, parts = pack(arguments.point_ids(ids)), arguments.include(include)
        with self._state.pin() as snapshot:
            rows = snapshot.points.find(keys)
            return GetResult(
                result_building.points_at(snapshot.points, rows[rows != NO_ROW], parts)
            )

    def count(self, filter: Filter = None) -> CountResult:
        with self._state.pin() as snapshot:
            return CountResult(snapshot.points.select(filter).count)

    def scroll(
        self,
        filter: Filter = None,
        *,
        limit: int = 100,
        cursor: str | None = None,
        include: Include = None,
    ) -> ScrollResult:
        """A page of points, oldest id first. Pass its `cursor` for the next; the last has None."""
        limit, parts = arguments.positive_integer("limit", limit), arguments.include(include)
        with self._state.pin() as snapshot:
            return result_building.scroll_page(snapshot.points, filter, limit, cursor, parts)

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
    ) -> QueryResult:
        """The min(k, matches) nearest to a vector, or to the point `id`, which is left out."""
        if (vector is None) == (id is None):
            raise InvalidRequestError("query takes either a vector or an id")
        row = None if vector is None else self._space.encode_row(vector)
        request, parts = self._request(k, recall, method, probes), arguments.include(include)
        with self._state.pin() as snapshot:
            points, own = snapshot.points, None
            selection = points.select(filter)
            if row is None:
                own = points.find(pack([arguments.point_id(id)]))
                if own[0] == NO_ROW:
                    raise NotFoundError(f"there is no point {shown(id)}", "point_not_found")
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
        threads: int | None = None,
    ) -> BatchResult:
        """`query` for each row of a matrix, on `threads` threads; by default, on all cores."""
        queries = self._space.encode(vectors)
        request, parts = self._request(k, recall, method, probes), arguments.include(include)
        executor = self._executor(threads)
        with self._state.pin() as snapshot:
            selection = snapshot.points.select(filter)
            found = self._planner(snapshot, selection, filter, queries, request).run(
                queries, executor
            )
            return result_building.batch_result(snapshot.points, found, parts)

    def clusters(
        self,
        n: int,
        *,
        sample: int = 1000,
        bits: int = 3,
        seed: int = 0,
        filter: Filter = None,
        include: Include = None,
    ) -> ClustersResult:
        """A random sample in up to n spectral clusters, each point with a place on a map."""
        n = arguments.integer("n", n, 1, clustering.MAX_CLUSTERS)
        sample, parts = (
            arguments.integer("sample", sample, 1, clustering.MAX_SAMPLE),
            arguments.include(include),
        )
        bits, rng = (
            arguments.integer("bits", bits, 1, 8),
            np.random.default_rng(arguments.integer("seed", seed, 0)),
        )
        with self._state.pin() as snapshot:
            points, rows = snapshot.points, snapshot.points.select(filter).rows
            rows = np.sort(rng.choice(rows, min(sample, len(rows)), replace=False))
            vectors, chosen = (
                self._space.decode(points.read_vectors(rows)),
                result_building.points_at(points, rows, parts),
            )
        return clustering.cluster_points(chosen, vectors, self.metric, n, bits, rng)

    def optimize(self) -> CollectionInfo:
        """Merge, compact and calibrate now. All of it also happens by itself, in the background."""
        self._maintenance.optimize()
        self._scheduler.watch(self.name, self._maintenance)
        return self.info()

    def quality(self) -> Quality:
        """The calibration curve, the recall of audited live queries, and drift."""
        with self._state.peek() as snapshot:
            return quality_of(snapshot.points, snapshot.index, self._maintenance.auditor)

    def backup(self, file: archive.File) -> None:
        """Write the collection as it is now to a path or a binary file. Writes go on meanwhile."""
        with archive.writing(file) as target:
            for piece in backups.archive_of(self._state):
                target.write(piece)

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
            self._scheduler.watch(self.name, self._maintenance)
        return snapshot.planner(selection, request)

    def _write(self, change: Callable[[], Result]) -> Result:
        result = self._maintenance.with_room(change)
        self._scheduler.watch(self.name, self._maintenance)
        return result

    def _close(self, reason: OrthoplexError) -> None:
        self._maintenance.stop()
        self._state.close(reason)
