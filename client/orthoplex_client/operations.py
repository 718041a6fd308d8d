"""The methods of a remote collection, each written once for the sync and the async class."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_client import batches, files, wire
from orthoplex_client.calls import Call, Operation, Session, write_call
from orthoplex_client.errors import InvalidRequestError, OrthoplexError, add_detail
from orthoplex_common.results import (
    AuditedRecall,
    BatchResult,
    CalibrationPoint,
    ClustersResult,
    CollectionInfo,
    CountResult,
    DeleteResult,
    Drift,
    GetResult,
    NearResult,
    Quality,
    QueryResult,
    RangeResult,
    ScrollResult,
    Stats,
    UpdateResult,
    UpsertResult,
)

Id = str | int
Ids = Id | Iterable[Id] | np.ndarray
Filter = Mapping[str, Any] | None
Include = Iterable[Literal["metadata", "vector"]] | None
Method = Literal["auto", "lsh", "exact"]

_HITS_A_REQUEST = 100_000


class Handle:
    """Names a collection on a server."""

    def __init__(self, session: Session, info: Mapping[str, Any]) -> None:
        self._session = session
        self.name: str = info["name"]
        self.dim: int = info["dim"]
        self.metric: str = info["metric"]
        self._path = f"/v1/collections/{self.name}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, dim={self.dim}, metric={self.metric!r})"


def body(**fields: Any) -> bytes:
    return wire.to_json({name: value for name, value in fields.items() if value is not None})


def _post(self: Handle, route: str, **fields: Any) -> Call:
    if (include := fields.get("include")) is not None:
        is_many = isinstance(include, Iterable) and not isinstance(include, str)
        fields |= {"include": list(include) if is_many else [include], "encoding": "base64"}
    if fields.get("filter") is not None:
        wire.to_json(fields["filter"], "the filter", "invalid_filter")
    return Call("POST", f"{self._path}/{route}", body(**fields))


def _write_batch(call: Call, start: int) -> Operation[Any]:
    """One request of a large write. `start` is the place of its first point in the whole."""
    try:
        return (yield call)
    except OrthoplexError as error:
        if start:
            remark = f"in the batch that starts at point {start}; those before it were written"
            add_detail(error, remark)
        raise


def info(self: Handle) -> Operation[CollectionInfo]:
    """The collection's settings, size and index parameters."""
    return wire.record(CollectionInfo, (yield Call("GET", self._path)))


def configure(
    self: Handle, *, target_recall: float | None = None, index: Mapping[str, Any] | None = None
) -> Operation[CollectionInfo]:
    """Change settings. Keys of `index` are merged in, and None makes one automatic again."""
    reply = yield write_call("PATCH", self._path, body(target_recall=target_recall, index=index))
    return wire.record(CollectionInfo, reply)


def upsert(
    self: Handle,
    ids: Ids,
    vectors: ArrayLike,
    metadata: Iterable[Mapping[str, Any] | None] | None = None,
    *,
    batch_size: int | None = None,
    progress: bool = False,
) -> Operation[UpsertResult]:
    """Add points, replacing those with the same ids. They are durable and searchable on return.

    A large write goes in batches of about a megabyte, or of `batch_size` points; each is atomic.
    `progress` shows a bar on standard error.
    """
    keys, rows = wire.point_ids(ids), wire.matrix(vectors, self.dim, self.metric)
    if len(keys) != len(rows):
        raise InvalidRequestError(f"there are {len(keys)} ids but {len(rows)} vectors")
    points = (
        b'{"id":%s,"vector":"%s","metadata":%s}'
        % (wire.quoted(key), wire.packed(row).encode(), text)
        for key, row, text in zip(keys, rows, wire.documents(metadata, len(keys)), strict=True)
    )
    sent = 0
    for size, batch in batches.joined(points, batch_size):
        call = write_call("POST", f"{self._path}/points", b'{"points":%s}' % batch)
        yield from _write_batch(call, sent)
        sent += size
        if progress:
            batches.show_progress(sent, len(keys))
    return UpsertResult(len(set(keys)))


def update_metadata(
    self: Handle, ids: Ids, metadata: Iterable[Mapping[str, Any] | None]
) -> Operation[UpdateResult]:
    """Apply a JSON merge patch to each point's metadata. Unknown ids are ignored."""
    keys = wire.point_ids(ids)
    if metadata is None:
        raise InvalidRequestError("metadata must hold a patch for each id", "invalid_metadata")
    last = dict(zip(keys, wire.documents(metadata, len(keys)), strict=True))
    points = (b'{"id":%s,"metadata":%s}' % (wire.quoted(key), text) for key, text in last.items())
    updated = sent = 0
    for size, batch in batches.joined(points):
        call = write_call("PATCH", f"{self._path}/points", b'{"points":%s}' % batch)
        updated += (yield from _write_batch(call, sent))["updated"]
        sent += size
    return UpdateResult(updated)


def _id_batches(ids: Ids) -> list[list[str]]:
    keys = wire.point_ids(ids)
    return [keys[at : at + batches.ITEMS] for at in range(0, len(keys) or 1, batches.ITEMS)]


def delete(
    self: Handle, ids: Ids | None = None, *, filter: Filter = None
) -> Operation[DeleteResult]:
    """Delete by ids, or by a filter that is not empty. Unknown ids are ignored."""
    deleted = 0
    for number, some in enumerate([None] if ids is None else _id_batches(ids)):
        call = replace(_post(self, "points/delete", ids=some, filter=filter), deletes=True)
        deleted += (yield from _write_batch(call, number * batches.ITEMS))["deleted"]
    return DeleteResult(deleted)


def get(self: Handle, ids: Ids, *, include: Include = None) -> Operation[GetResult]:
    """The points with these ids, in that order. Unknown ids are left out."""
    found = GetResult()
    for some in _id_batches(ids):
        reply = yield _post(self, "points/get", ids=some, include=include)
        found.extend(map(wire.point, reply["points"]))
    return found


def count(self: Handle, filter: Filter = None) -> Operation[CountResult]:
    return CountResult((yield _post(self, "points/count", filter=filter))["count"])


def scroll(
    self: Handle,
    filter: Filter = None,
    *,
    limit: int = 100,
    cursor: str | None = None,
    include: Include = None,
) -> Operation[ScrollResult]:
    """A page of points, oldest id first. Pass its `cursor` for the next; the last has None."""
    reply = yield _post(
        self, "points/scroll", filter=filter, limit=limit, cursor=cursor, include=include
    )
    return ScrollResult(list(map(wire.point, reply["points"])), reply["cursor"])


def query(
    self: Handle,
    vector: ArrayLike | None = None,
    k: int = 10,
    *,
    id: Id | None = None,
    filter: Filter = None,
    recall: float | None = None,
    method: Method = "auto",
    probes: int | None = None,
    include: Include = None,
) -> Operation[QueryResult]:
    """The min(k, matches) nearest to a vector, or to the point `id`, which is left out."""
    reply = yield _post(
        self,
        "query",
        vector=None if vector is None else wire.packed(wire.row(vector)),
        id=None if id is None else wire.point_id(id),
        k=k,
        filter=filter,
        recall=recall,
        method=method,
        probes=probes,
        include=include,
    )
    return wire.query_result(reply)


def query_batch(
    self: Handle,
    vectors: ArrayLike,
    k: int = 10,
    *,
    filter: Filter = None,
    recall: float | None = None,
    method: Method = "auto",
    probes: int | None = None,
    include: Include = None,
) -> Operation[BatchResult]:
    """`query` for each row of a matrix."""
    rows = wire.matrix(vectors, self.dim, self.metric)
    by_hits = _HITS_A_REQUEST // k if isinstance(k, int | np.integer) and k > 0 else 1
    size = max(min(by_hits, batches.ITEMS, batches.BYTES // rows.strides[0] if len(rows) else 1), 1)
    options = {
        "filter": filter,
        "recall": recall,
        "method": method,
        "probes": probes,
        "include": include,
    }
    replies = []
    for start in range(0, len(rows) or 1, size):
        some = list(map(wire.packed, rows[start : start + size]))
        replies += (yield _post(self, "query/batch", vectors=some, k=k, **options))["results"]
    # A write between two requests may change the number of matches; the arrays take the least.
    shape = len(replies), min((len(reply["hits"]) for reply in replies), default=0)
    hits = [hit for reply in replies for hit in reply["hits"][: shape[1]]]
    return BatchResult(
        np.array([hit["id"] for hit in hits], object).reshape(shape),
        np.array([hit["distance"] for hit in hits], float).reshape(shape),
        lambda: list(map(wire.query_result, replies)),
    )


def near(
    self: Handle,
    vector: ArrayLike,
    radius: float,
    *,
    c: float = 2.0,
    failure_probability: float = 0.01,
    filter: Filter = None,
    include: Include = None,
) -> Operation[NearResult]:
    """A point within `c * radius`, if there is one within `radius`.

    It fails to find one with at most `failure_probability`, whatever the data and the query.
    """
    options = {"failure_probability": failure_probability, "filter": filter, "include": include}
    reply = yield _post(
        self, "near", vector=wire.packed(wire.row(vector)), radius=radius, c=c, **options
    )
    hit = reply["hit"] and wire.hit(reply["hit"])
    return NearResult(hit, reply["failure_bound"], wire.record(Stats, reply["stats"]))


def within_range(
    self: Handle,
    vector: ArrayLike,
    radius: float,
    *,
    limit: int = 1000,
    failure_probability: float = 0.01,
    filter: Filter = None,
    include: Include = None,
) -> Operation[RangeResult]:
    """The points within `radius`, nearest first. Each may be missed with that probability."""
    options = {"failure_probability": failure_probability, "filter": filter, "include": include}
    reply = yield _post(
        self, "range", vector=wire.packed(wire.row(vector)), radius=radius, limit=limit, **options
    )
    found = wire.query_result(reply)
    return RangeResult(found.hits, reply["truncated"], reply["failure_bound"], found.stats)


def optimize(self: Handle) -> Operation[CollectionInfo]:
    """Merge, compact and calibrate now. All of it also happens by itself, in the background."""
    return wire.record(CollectionInfo, (yield Call("POST", f"{self._path}/optimize", patient=True)))


def quality(self: Handle) -> Operation[Quality]:
    """The calibration curve, the recall of audited live queries, and drift."""
    reply = yield Call("GET", f"{self._path}/quality")
    return Quality(
        [wire.record(CalibrationPoint, each) for each in reply["calibration"]],
        reply["audit"] and wire.record(AuditedRecall, reply["audit"]),
        reply["effort"],
        wire.record(Drift, reply["drift"]),
    )


def backup(self: Handle, file: files.File) -> Operation[None]:
    """Write the collection as it is now to a path or a binary file. Writes go on meanwhile."""
    with files.writing(file) as target:
        yield Call("GET", f"{self._path}/snapshot", download=target)


def clusters(
    self: Handle,
    n: int,
    *,
    sample: int = 1000,
    bits: int = 3,
    seed: int = 0,
    filter: Filter = None,
    include: Include = None,
) -> Operation[ClustersResult]:
    """A random sample in up to n spectral clusters, each point with a place on a map."""
    reply = yield _post(
        self, "clusters", n=n, sample=sample, bits=bits, seed=seed, filter=filter, include=include
    )
    return ClustersResult(list(map(wire.clustered_point, reply["points"])), reply["sizes"])
