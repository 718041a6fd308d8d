"""The requests that take a radius. As in `operations`, the names of the classes must not change."""

from typing import ClassVar

from pydantic import BaseModel, Field

from orthoplex_index import Collection, NearResult, PairsResult, RangeResult
from orthoplex_index.duplicates import pages, scans
from orthoplex_index.duplicates.source import Criteria, LocalSource, Source
from orthoplex_index.replication import state_of
from orthoplex_server.api import replies
from orthoplex_server.api.limits import Limits
from orthoplex_server.api.operations import (
    Filter,
    Id,
    Listing,
    Operation,
    Vector,
    Vectors,
    decode_vector,
    decode_vectors,
)
from orthoplex_server.api.replies import Json


class ByRadius(Operation):
    radius: float = Field(description="In the metric's unit of distance.")
    failure_probability: float = Field(0.01, ge=0, lt=1, description="0 means an exact scan.")
    filter: Filter = None

    def criteria(self) -> Criteria:
        return Criteria(self.radius, self.failure_probability, self.filter)


class WithTarget(BaseModel):
    """What a single search is centred on. The embedder replaces a text by its vector."""

    vector: Vector | None = None
    id: Id | None = None
    text: str | None = Field(None, description="For a collection with a model.")

    def target(self) -> Json:
        vector = None if self.vector is None else decode_vector(self.vector)
        return {"vector": vector, "id": self.id, "text": self.text}


class _Near(ByRadius, Listing):
    c: float = Field(2.0, ge=1, description="A hit may lie up to c × radius away.")

    def options(self, limits: Limits) -> Json:
        return self.criteria()._asdict() | {"c": self.c, "include": self.parts(limits)}

    def to_reply(self, found: NearResult) -> Json:
        return {
            "hit": found.hit and self.serialize([found.hit])[0],
            "failure_bound": found.failure_bound,
            "stats": replies.stats(found.stats),
        }


class Near(_Near, WithTarget):
    """By `vector`, by `text`, or by the `id` of a stored point, which is left out."""

    def apply(self, collection: Collection, limits: Limits) -> Json:
        return self.to_reply(collection.near(**self.target(), **self.options(limits)))


class NearBatch(_Near):
    vectors: Vectors

    def apply(self, collection: Collection, limits: Limits) -> Json:
        limits.check_hits("the number of vectors", 1, len(self.vectors), collection)
        found = collection.near_batch(decode_vectors(self.vectors), **self.options(limits))
        return {"results": list(map(self.to_reply, found.results))}


class _Range(ByRadius, Listing):
    limit: int = Field(1000, ge=1, description="Of the hits for each vector.")

    def options(self, limits: Limits) -> Json:
        limits_of_reply = {"limit": self.limit, "include": self.parts(limits)}
        return self.criteria()._asdict() | limits_of_reply

    def to_reply(self, found: RangeResult) -> Json:
        return {
            "hits": self.serialize(found.hits),
            "truncated": found.truncated,
            "failure_bound": found.failure_bound,
            "stats": replies.stats(found.stats),
        }


class Range(_Range, WithTarget):
    """By `vector`, by `text`, or by the `id` of a stored point, which is left out."""

    def apply(self, collection: Collection, limits: Limits) -> Json:
        limits.check_hits("limit", self.limit, 1, collection)
        return self.to_reply(collection.range(**self.target(), **self.options(limits)))


class RangeBatch(_Range):
    """Only the hits that are found count towards the server's limit on a reply."""

    vectors: Vectors

    def apply(self, collection: Collection, limits: Limits) -> Json:
        found = collection.range_batch(decode_vectors(self.vectors), **self.options(limits))
        return {"results": list(map(self.to_reply, found.results))}


class Paged(ByRadius):
    scan: ClassVar[type[scans.Scan]]
    cursor: str | None = Field(None, description="From the last reply, to continue.")

    def apply(self, collection: Collection, limits: Limits) -> Json:
        source = LocalSource(*state_of(collection), self.criteria())
        return self.page(source, collection.name, collection.metric, limits)

    def page(self, source: Source, collection: str, metric: str, limits: Limits) -> Json:
        criteria = scans.checked_criteria(self.scan.name, metric, *self.criteria())
        steps, cursor = pages.next_page(
            self.scan, source, criteria, collection, self.cursor, limits.max_hits
        )
        failure_bound = max(step.failure_bound for step in steps)
        return self.listed(steps) | {"failure_bound": failure_bound, "cursor": cursor}

    def listed(self, steps: list[PairsResult]) -> Json:
        raise NotImplementedError


class Pairs(Paged):
    """Each pair of points within the radius, once. A page may be empty and yet have a cursor."""

    scan = scans.PairScan

    def listed(self, steps: list[PairsResult]) -> Json:
        pairs = [
            {"a": a, "b": b, "distance": distance}
            for step in steps
            for a, b, distance in zip(*step.ids.T.tolist(), step.distances.tolist(), strict=True)
        ]
        return {"pairs": pairs}


class Duplicates(Paged):
    """Oldest first, a point is kept unless a kept one is within the radius. It deletes nothing."""

    scan = scans.DuplicateScan

    def listed(self, steps: list[PairsResult]) -> Json:
        return {"groups": scans.grouped(steps).groups}
