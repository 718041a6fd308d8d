"""A router: the backend that serves the API from the shards. All its state comes from NATS."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import contextmanager

import numpy as np
from starlette.types import ASGIApp

from orthoplex_index import OrthoplexError, UnavailableError
from orthoplex_index.errors import name_taken
from orthoplex_index.maintenance.backups import read_archive
from orthoplex_index.metadata import documents
from orthoplex_index.schema.settings import GivenSettings, check_same, reconfigured
from orthoplex_index.schema.space import Space
from orthoplex_index.storage.archive import Batch, Framer
from orthoplex_server.api import operations as ops
from orthoplex_server.api.embedding import Embedder
from orthoplex_server.api.limits import Limits, overloaded
from orthoplex_server.api.query_operations import Query
from orthoplex_server.api.radius_operations import Paged
from orthoplex_server.api.replies import Json
from orthoplex_server.cluster import ranking, reads, scans, timeouts, writes
from orthoplex_server.cluster.broker import Broker, with_retries
from orthoplex_server.cluster.catalog import Catalog, Entry
from orthoplex_server.cluster.intents import IntentLog
from orthoplex_server.cluster.shards import Shards, gather_all
from orthoplex_server.cluster.tasks import Tasks
from orthoplex_server.http.position import with_position
from orthoplex_server.http.uploads import buffered_to_disk

_REFRESH_SECONDS = 0.25
_SWEEP_SECONDS = 30
_BACKUP_VALUES = 1 << 19
_BACKUP_IDS = 8192
_DESCRIBED_AT_ONCE = 32
_UIDS_A_CALL = 1000


class Router:
    def __init__(self, broker: Broker, limits: Limits) -> None:
        self._broker, self._limits, self._tasks = broker, limits, Tasks()
        self._catalog, self._shards = Catalog(broker), Shards(broker)
        self._intents = IntentLog(broker, self._catalog, self._shards)
        self._embedder = Embedder(limits)
        self._is_joined, self._in_flight = False, 0
        Space("dot", 1).encode_one([0])  # compiles the one kernel that checks writes

    async def start(self) -> None:
        self._tasks.start(self._join())

    async def _join(self) -> None:
        await self._broker.connect()
        await self._shards.rpc.start()
        await with_retries("say how long the logs are", self._shards.refresh, 1e9)
        for writer in self._shards.writers:
            self._tasks.repeat(writer.refresh, _REFRESH_SECONDS)
        self._tasks.repeat(self._catalog.refresh, _REFRESH_SECONDS)
        self._tasks.repeat(self._intents.sweep, _SWEEP_SECONDS)
        self._is_joined = True

    async def stop(self) -> None:
        await self._tasks.stop(self._broker)

    async def not_ready(self) -> str | None:
        return None if self._is_joined and self._broker.nats.is_connected else "connecting to NATS"

    def _check_joined(self) -> None:
        if not self._is_joined:
            raise UnavailableError("connecting to NATS", "not_ready")

    def wrap(self, app: ASGIApp) -> ASGIApp:
        return with_position(app, self)

    def position(self) -> str:
        return ".".join(str(each.head) for each in self._shards.writers)

    async def catch_up(self, position: str) -> None:
        """The client's word is only a reason to ask NATS, so a false one can stall nobody else."""
        if not self._is_joined:
            return
        for writer, claimed in zip(self._shards.writers, position.split("."), strict=False):
            if claimed.isascii() and claimed.isdigit() and int(claimed[:20]) > writer.head:
                await with_retries("say how long a log is", writer.refresh)

    async def _described(self, name: str, entry: Entry) -> Json:
        return await reads.describe(self._shards, entry, ops.Describe()) | {"name": name}

    async def create(self, name: str, given: GivenSettings) -> tuple[Json, bool]:
        self._check_joined()
        timeouts.ignore_disconnect()
        settings = await self._embedder.settings(given)
        while True:
            entry, revision = await self._catalog.look_up(name)
            if entry is not None:
                check_same(name, entry.checked_settings, settings)
                return await self._described(name, entry), False
            if await self._catalog.compare_and_swap(name, entry := Entry.new(settings), revision):
                return await self._described(name, entry), True

    async def drop(self, name: str) -> None:
        self._check_joined()
        entry, revision = await self._catalog.current(name)
        while not await self._intents.rebind(name, entry, revision, None):
            named, revision = await self._catalog.look_up(name)
            if named is None or named.uid != entry.uid:
                return  # it is gone, and its successor is not ours to drop

    async def describe_all(self) -> Json:
        async def describe(name: str) -> Json | None:
            with _unless_deleted():
                return await self._described(name, (await self._catalog.current(name))[0])
            return None

        self._check_joined()
        await with_retries("read the catalog", self._catalog.refresh)
        uids = await self._catalog.uids(await self._catalog.names())
        listed = list(uids.values())
        by_uid: dict[str, Json] = {}
        for at in range(0, len(listed), _UIDS_A_CALL):
            by_uid |= await reads.describe_many(self._shards, listed[at : at + _UIDS_A_CALL])
        described: dict[str, Json | None] = {
            name: by_uid[uid] | {"name": name} if uid in by_uid else None
            for name, uid in uids.items()
        }
        missing = [name for name, each in described.items() if each is None]
        for at in range(0, len(missing), _DESCRIBED_AT_ONCE):
            some = missing[at : at + _DESCRIBED_AT_ONCE]
            described.update(zip(some, await gather_all(map(describe, some)), strict=True))
        return {"collections": list(filter(None, described.values())), "unavailable": {}}

    async def run(self, name: str, operation: ops.Operation) -> Json:
        self._check_joined()
        if self._in_flight >= self._limits.max_queued:
            raise overloaded(f"{self._in_flight} requests are waiting", "max_queued")
        self._in_flight += 1
        try:
            if type(operation) in reads.READS or isinstance(operation, Paged):
                return await self._read(name, operation)
            timeouts.ignore_disconnect()
            # Never from the cache: a write to a collection that has been replaced would be lost.
            entry, revision = await self._catalog.current(name)
            if isinstance(operation, ops.Configure):
                return await self._configure(name, entry, revision, operation)
            write = await self._embedder.with_vectors(entry.checked_settings, operation.compact())
            return await writes.WRITES[type(write)](self._shards, entry, write)
        finally:
            self._in_flight -= 1

    async def _read(self, name: str, operation: ops.Operation) -> Json:
        if (filter := vars(operation).get("filter")) is not None:
            documents.to_json(filter, "the filter", "invalid_filter")
        for _ in range(3):
            entry = self._catalog.cache.get(name) or (await self._catalog.current(name))[0]
            with _unless_deleted():
                if isinstance(operation, Paged):
                    return await scans.page(self._shards, entry, operation, self._limits)
                read = await self._embedder.with_vectors(entry.checked_settings, operation)
                if isinstance(read, Query) and read.ranking_options():
                    return await ranking.query(self._shards, entry, read, self._limits)
                reply = await reads.READS[type(read)](self._shards, entry, read)
                return reply | {"name": name} if "name" in reply else reply
            self._catalog.cache.pop(name, None)
        raise UnavailableError(f"the collection {name!r} is being replaced")

    async def _configure(
        self, name: str, entry: Entry, revision: int, request: ops.Configure
    ) -> Json:
        changes = request.model_dump(exclude_unset=True)
        while True:
            settings = reconfigured(entry.checked_settings, **changes)
            if await self._catalog.compare_and_swap(
                name, Entry(entry.uid, settings.model_dump(exclude_none=True)), revision
            ):
                await self._shards.write_all(entry, "configure", changes)
                return await self._described(name, entry)
            entry, revision = await self._catalog.current(name)

    async def backup(self, name: str) -> AsyncGenerator[bytes, None]:
        """Each point once, oldest first, but not all at one moment."""
        self._check_joined()
        (entry, _), framer = await self._catalog.current(name), Framer()
        by_metadata = self._limits.max_reply_bytes // self._limits.max_metadata_bytes
        size = max(min(_BACKUP_VALUES // entry.space.dim, by_metadata), 1)
        listed = await scans.oldest(self._shards, entry, 0, _BACKUP_IDS)
        yield framer.start({"settings": entry.settings, "count": None})
        while True:
            for start in range(0, len(listed.ids), size):
                ids = listed.ids[start : start + size].tolist()
                request = ops.Get(ids=ids, include=["metadata", "vector"], encoding="base64")
                if points := (await reads.get(self._shards, entry, request))["points"]:
                    yield framer.frame(_batch_of(points, entry.space).packed())
            if not listed.remaining:
                break
            start = int(listed.serials[-1]) + 1
            listed = await scans.oldest(self._shards, entry, start, _BACKUP_IDS)
        yield framer.frame(b"")

    async def restore(self, name: str, archive: AsyncIterator[bytes], replace: bool) -> Json:
        """Into a collection with no name, which takes the name when it is whole."""
        self._check_joined()
        timeouts.ignore_disconnect()
        async with buffered_to_disk(archive, None) as upload:
            await self._replaceable(name, replace)
            settings, batches = read_archive(upload)
            intent = await self._intents.record(name, entry := Entry.new(settings))
            try:
                while (batch := await asyncio.to_thread(next, batches, None)) is not None:
                    await writes.write_batch(self._shards, entry, batch)
                    await self._intents.renew(intent)
                while True:
                    old, revision = await self._replaceable(name, replace)
                    if await self._intents.rebind(name, old, revision, intent):
                        break
            except OrthoplexError:
                await self._catalog.fence(name)  # a swap that timed out may still be on its way
                await self._intents.resolve(intent)
                raise
        await self._intents.resolve(intent)
        return await self._described(name, entry)

    async def _replaceable(self, name: str, replace: bool) -> tuple[Entry | None, int]:
        old, revision = await self._catalog.look_up(name)
        if old is not None and not replace:
            raise name_taken(name)
        return old, revision


def _batch_of(points: list[Json], space: Space) -> Batch:
    return Batch(
        [each["id"].encode() for each in points],
        space.encode(np.array([ops.decode_vector(each["vector"]) for each in points])),
        documents.encode([each["metadata"] for each in points], len(points)),
    )


@contextmanager
def _unless_deleted() -> Iterator[None]:
    try:
        yield
    except OrthoplexError as error:
        if error.code != "collection_not_found":
            raise
