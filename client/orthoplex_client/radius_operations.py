"""The methods of a remote collection that take a radius."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from orthoplex_client import batches, wire
from orthoplex_client.calls import Operation
from orthoplex_client.errors import InvalidRequestError
from orthoplex_client.operations import Fields, Filter, Handle, Id, Include, count, post
from orthoplex_common.pairs import MAX_PAIRS, PairCollector
from orthoplex_common.results import (
    Duplicate,
    DuplicateGroup,
    DuplicatesResult,
    NearBatchResult,
    NearResult,
    PairsResult,
    RangeBatchResult,
    RangeResult,
    Stats,
)
from orthoplex_common.values import plain_filter

Json = dict[str, Any]


def _target(vector: ArrayLike | None, id: Id | None, text: str | None) -> Json:
    return wire.vector_or_id(vector, id) | {"text": text}


def _criteria(radius: float | None, failure_probability: float, filter: Filter) -> Json:
    filter = plain_filter(filter)
    return {"radius": radius, "failure_probability": failure_probability, "filter": filter}


def _near_result(reply: Json) -> NearResult:
    hit = reply["hit"] and wire.hit(reply["hit"])
    return NearResult(hit, reply["failure_bound"], wire.record(Stats, reply["stats"]))


def _range_result(reply: Json) -> RangeResult:
    found = wire.query_result(reply)
    return RangeResult(found.hits, reply["truncated"], reply["failure_bound"], found.stats)


def _in_batches(
    self: Handle, route: str, vectors: ArrayLike, include: Include, fields: Fields, **options: Any
) -> Operation[list[Json]]:
    """A result for each vector. A request that is over one of the server's limits is halved."""
    rows, size = wire.matrix(vectors, self.dim, self.metric), batches.vectors_a_request(self.dim)
    options |= {"include": wire.parts(include), "fields": wire.parts(fields)}
    results: list[Json] = []
    while True:
        some = list(map(wire.packed, rows[len(results) : len(results) + size]))
        try:
            results += (yield post(self, route, vectors=some, **options))["results"]
        except InvalidRequestError as error:
            if error.code != "limit_exceeded" or len(some) < 2:
                raise
            size = len(some) // 2
        if len(results) >= len(rows):
            return results


def _follow_cursor(
    self: Handle, route: str, criteria: Json, progress: bool, take: Callable[[Json], None]
) -> Operation[None]:
    total = (yield from count(self)) if progress else 0
    cursor = None
    while True:
        take(page := (yield post(self, route, cursor=cursor, **criteria)))
        if (cursor := page["cursor"]) is None:
            break
        if progress and (remaining := cursor.partition(".")[0]).isdecimal():
            batches.show_progress(max(total - int(remaining), 0), total)
    if progress:
        batches.show_progress(total, total)


def near(
    self: Handle,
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
) -> Operation[NearResult]:
    """A point within `c * radius` of a vector, a `text` or an `id`, if one is within `radius`.

    It fails to find one with at most `failure_probability`, whatever the data and the query.
    """
    given = _target(vector, id, text) | _criteria(radius, failure_probability, filter)
    return _near_result((yield post(self, "near", c=c, include=include, fields=fields, **given)))


def near_batch(
    self: Handle,
    vectors: ArrayLike,
    radius: float,
    *,
    c: float = 2.0,
    failure_probability: float = 0.01,
    filter: Filter = None,
    include: Include = None,
    fields: Fields = None,
) -> Operation[NearBatchResult]:
    """`near` for each row of a matrix."""
    criteria = _criteria(radius, failure_probability, filter)
    replies = yield from _in_batches(self, "near/batch", vectors, include, fields, c=c, **criteria)
    return NearBatchResult(list(map(_near_result, replies)))


def within_range(
    self: Handle,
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
) -> Operation[RangeResult]:
    """The points within `radius` of a vector, a `text` or the point `id`, nearest first.

    Each may be missed with `failure_probability`.
    """
    given = _target(vector, id, text) | _criteria(radius, failure_probability, filter)
    return _range_result(
        (yield post(self, "range", limit=limit, include=include, fields=fields, **given))
    )


def range_batch(
    self: Handle,
    vectors: ArrayLike,
    radius: float,
    *,
    limit: int = 1000,
    failure_probability: float = 0.01,
    filter: Filter = None,
    include: Include = None,
    fields: Fields = None,
) -> Operation[RangeBatchResult]:
    """`range` for each row of a matrix."""
    criteria = _criteria(radius, failure_probability, filter)
    replies = yield from _in_batches(
        self, "range/batch", vectors, include, fields, limit=limit, **criteria
    )
    return RangeBatchResult(list(map(_range_result, replies)))


def pairs(
    self: Handle,
    radius: float,
    *,
    failure_probability: float = 0.01,
    filter: Filter = None,
    progress: bool = False,
    max_pairs: int = MAX_PAIRS,
) -> Operation[PairsResult]:
    """Each pair of points within `radius`, once. Any one may be missed with that probability.

    More than `max_pairs` is an error. `progress` shows a bar on standard error.
    """
    collector = PairCollector(max_pairs)

    def take(page: Json) -> None:
        ids = [id for pair in page["pairs"] for id in (pair["a"], pair["b"])]
        collector.add(ids, [pair["distance"] for pair in page["pairs"]], page["failure_bound"])

    criteria = _criteria(radius, failure_probability, filter)
    yield from _follow_cursor(self, "pairs", criteria, progress, take)
    return collector.result()


def duplicates(
    self: Handle,
    radius: float,
    *,
    failure_probability: float = 0.01,
    filter: Filter = None,
    progress: bool = False,
) -> Operation[DuplicatesResult]:
    """Groups of a point to keep and the newer ones within `radius` of it. It deletes nothing.

    Oldest first, a point is kept unless one that is already kept is within the radius.
    """
    result = DuplicatesResult([], 0.0)

    def take(page: Json) -> None:
        for group in page["groups"]:
            members = [Duplicate(each["id"], each["distance"]) for each in group["duplicates"]]
            result.groups.append(DuplicateGroup(group["keep"], members))
        result.failure_bound = max(result.failure_bound, page["failure_bound"])

    criteria = _criteria(radius, failure_probability, filter)
    yield from _follow_cursor(self, "duplicates", criteria, progress, take)
    return result
