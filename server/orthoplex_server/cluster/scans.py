"""The points of all shards in one order, oldest first, for pairs, duplicates and backups.

A point's serial here is its serial in its shard, times the number of shards, plus that shard's.
"""

import asyncio
import contextvars
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pybase64

from orthoplex_index.duplicates.pages import pack_serials
from orthoplex_index.duplicates.source import Criteria, Partners, Queries
from orthoplex_server.api.limits import Limits
from orthoplex_server.api.radius_operations import Paged
from orthoplex_server.api.replies import Json
from orthoplex_server.cluster import shard_operations as ops
from orthoplex_server.cluster.catalog import Entry
from orthoplex_server.cluster.shards import Shards, gather_all

Result = TypeVar("Result")

_NO_SERIALS = np.empty(0, np.int64)
# A page's thread mostly waits for the shards, so it must not take one that writes need.
_PAGE_THREADS = ThreadPoolExecutor(8, "orthoplex-page")


def _part_of(serials: np.ndarray, shard: int, shards: int) -> str:
    return pybase64.b64encode_as_string(pack_serials(serials[serials % shards == shard] // shards))


async def oldest(
    shards: Shards,
    entry: Entry,
    start: int,
    limit: int,
    filter: Json | None = None,
    without: np.ndarray = _NO_SERIALS,
    with_vectors: bool = False,
) -> Queries:
    """`Source.queries`, over all the shards."""
    count = shards.count
    requests = [
        ops.ShardQueries(
            filter=filter,
            start=-((shard - start) // count),
            limit=-(-limit // count),
            without=_part_of(without, shard, count),
            with_vectors=with_vectors,
        )
        for shard in range(count)
    ]
    replies = await gather_all(shards.ask(at, entry, each) for at, each in enumerate(requests))
    by_shard = [np.array(each["serials"], np.int64) * count + at for at, each in enumerate(replies)]
    serials = np.concatenate(by_shard)
    # The order is known only as far as every shard that has more points has listed them.
    ends = [own[-1] for own, each in zip(by_shard, replies, strict=True) if each["remaining"]]
    order = np.argsort(serials)
    order = order[serials[order] <= min(ends, default=np.iinfo(np.int64).max)][:limit]
    ids = np.array([id for each in replies for id in each["ids"]], object)
    vectors = np.concatenate(
        [ops.unpack_vectors(each["vectors"], entry.space.width) for each in replies]
    )
    remaining = sum(each["remaining"] for each in replies) + len(serials) - len(order)
    return Queries(
        serials[order], ids[order], vectors[order] if with_vectors else vectors, remaining
    )


@dataclass(frozen=True)
class _ClusterSource:
    """A `Source` for a thread, whose calls to the shards run on the event loop."""

    shards: Shards
    entry: Entry
    criteria: Criteria
    loop: asyncio.AbstractEventLoop

    def _wait(self, call: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(call, self.loop).result()

    def queries(self, start: int, limit: int, without: np.ndarray) -> Queries:
        filter = self.criteria.filter
        return self._wait(oldest(self.shards, self.entry, start, limit, filter, without, True))

    def partners(
        self, vectors: np.ndarray, after: np.ndarray, without: np.ndarray, most: int | None
    ) -> Partners | None:
        count, packed = self.shards.count, ops.pack_vectors(vectors)
        requests = [
            ops.ShardPartners(
                **self.criteria._asdict(),
                vectors=packed,
                after=((after - shard) // count).tolist(),
                without=_part_of(without, shard, count),
                most=most,
            )
            for shard in range(count)
        ]
        calls = (self.shards.ask(shard, self.entry, each) for shard, each in enumerate(requests))
        replies = [each["partners"] for each in self._wait(gather_all(calls))]
        if None in replies or (most is not None and sum(len(each[0]) for each in replies) > most):
            return None
        queries, serials, ids, distances, failure_bounds = zip(*replies, strict=True)
        found = Partners(
            np.concatenate([np.array(each, np.int64) for each in queries]),
            np.concatenate(
                [np.array(each, np.int64) * count + at for at, each in enumerate(serials)]
            ),
            np.concatenate([np.array(each, object) for each in ids]),
            np.concatenate(distances),
            max(failure_bounds),  # only the shard of a pair's newer point can miss it
        )
        return found.at(np.lexsort((found.serials, found.distances, found.queries)))


async def page(shards: Shards, entry: Entry, request: Paged, limits: Limits) -> Json:
    loop = asyncio.get_running_loop()
    source = _ClusterSource(shards, entry, request.criteria(), loop)
    context = contextvars.copy_context()  # by which a call knows that its client has gone
    return await loop.run_in_executor(
        _PAGE_THREADS, context.run, request.page, source, entry.uid, entry.space.metric, limits
    )
