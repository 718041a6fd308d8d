"""A router's writes. Each is validated whole, as the engine would, then split among the shards."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from orthoplex_index.metadata import documents, filters
from orthoplex_index.schema import arguments
from orthoplex_index.storage.archive import Batch
from orthoplex_server.api.operations import Delete, Operation, Update, Upsert, errors_by_point
from orthoplex_server.api.replies import Json
from orthoplex_server.cluster.catalog import Entry
from orthoplex_server.cluster.shards import Shards, gather_all

_FEW_POINTS = 16


async def write_batch(shards: Shards, entry: Entry, batch: Batch) -> None:
    def part(places: list[int]) -> bytes:
        ids, texts = [batch.ids[at] for at in places], [batch.documents[at] for at in places]
        return Batch(ids, batch.vectors[np.array(places)], texts).packed()

    by_shard = shards.partition(batch.ids).items()
    await gather_all(
        shards.write(shard, entry, "upsert", points=part(places)) for shard, places in by_shard
    )


async def upsert(shards: Shards, entry: Entry, request: Upsert) -> Json:
    def checked() -> Batch:
        with errors_by_point(request.points):
            ids, vectors, metadata = request.columns()
            return Batch(
                arguments.point_ids(ids),
                entry.space.encode(vectors),
                documents.encode(metadata, len(ids)),
            )

    batch = checked() if len(request.points) <= _FEW_POINTS else await asyncio.to_thread(checked)
    await write_batch(shards, entry, batch)
    return {"upserted": len(set(batch.ids))}


async def update(shards: Shards, entry: Entry, request: Update) -> Json:
    patches = [each.metadata for each in request.points]
    with errors_by_point(request.points):
        ids = arguments.point_ids([each.id for each in request.points])
        documents.encode(patches, len(ids))
    parts = {
        shard: {
            "ids": [ids[at].decode() for at in places],
            "metadata": [patches[at] for at in places],
        }
        for shard, places in shards.partition(ids).items()
    }
    return {"updated": await _counted(shards, entry, "update", parts)}


async def delete(shards: Shards, entry: Entry, request: Delete) -> Json:
    arguments.check_deletion(request.ids, request.filter)
    parts: dict[int, Json]
    if request.ids is None:
        documents.to_json(request.filter, "the filter", "invalid_filter")
        filters.parse(request.filter)
        parts = {shard: {"filter": request.filter} for shard in range(shards.count)}
    else:
        ids = arguments.point_ids(request.ids)
        parts = {
            shard: {"ids": [ids[at].decode() for at in places]}
            for shard, places in shards.partition(ids).items()
        }
    return {"deleted": await _counted(shards, entry, "delete", parts)}


async def _counted(shards: Shards, entry: Entry, kind: str, parts: dict[int, Json]) -> int:
    return sum(
        await gather_all(
            shards.write_and_count(shard, entry, kind, part) for shard, part in parts.items()
        )
    )


WRITES: dict[type[Operation], Callable[[Shards, Entry, Any], Awaitable[Json]]] = {
    Upsert: upsert,
    Update: update,
    Delete: delete,
}
