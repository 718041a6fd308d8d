"""A node: the embedded engine, following one shard's log and answering routers."""

import asyncio
import logging
import random
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from orthoplex_index import InvalidRequestError, NotFoundError, OrthoplexError, UnavailableError
from orthoplex_index.replication import as_shard
from orthoplex_server import operations
from orthoplex_server.cluster.broker import PASSING, Broker
from orthoplex_server.cluster.calls import SILENCE_SECONDS, Responder
from orthoplex_server.cluster.log import Change, Reader
from orthoplex_server.cluster.replica import Replica
from orthoplex_server.cluster.snapshots import Snapshots
from orthoplex_server.cluster.tasks import Tasks
from orthoplex_server.limits import Limits
from orthoplex_server.local import LocalBackend
from orthoplex_server.problems import status_of

logger = logging.getLogger("orthoplex")

_CHECK_SECONDS = 1.0


class Node(LocalBackend):
    def __init__(
        self, data: Path, limits: Limits, broker: Broker, shard: int, snapshot_bytes: int
    ) -> None:
        if not 0 <= shard < broker.shards:
            raise InvalidRequestError(f"--shard must be from 0 to {broker.shards - 1}")
        super().__init__(data, limits)
        self._broker, self._shard, self._tasks = broker, shard, Tasks()
        self._replica = Replica(
            self.database, data, f"shard {shard} of {broker.shards} of {broker.name!r}"
        )
        self._snapshots = Snapshots(broker, shard, self._replica, self._scratch, snapshot_bytes)
        self._responder = Responder(broker, shard, self._catch_up, self._answer)
        self._grew, self._advanced = asyncio.Event(), asyncio.Condition()
        self._applied = self._head = 0
        self._state: str | None = "connecting to NATS"

    def not_ready(self) -> str | None:
        is_cut_off = self._state is None and not self._broker.nats.is_connected
        return (
            super().not_ready() or self._state or ("reconnecting to NATS" if is_cut_off else None)
        )

    async def start(self) -> None:
        await super().start()
        self._tasks.start(self._join())

    async def stop(self) -> None:
        await self._responder.stop()
        await self._tasks.stop(self._broker)
        await super().stop()

    async def _join(self) -> None:
        async def grew(message: Any) -> None:
            self._head = max(self._head, int(message.headers["Nats-Sequence"]))
            self._grew.set()

        await self._broker.connect()
        await self._broker.nats.subscribe(self._broker.subject("grew", self._shard), cb=grew)
        await self._warm.wait()
        self._state = "catching up with the log"
        self._read_from_checkpoint()
        self._tasks.repeat(self._follow, 0)
        self._tasks.repeat(self._make_snapshot, random.uniform(2, 4))

    def _read_from_checkpoint(self) -> None:
        self._reader = Reader(self._broker, self._shard, self._replica.checkpoint)
        self._applied, self._checked = self._replica.checkpoint, -_CHECK_SECONDS
        self._unapplied: list[Change] | None = None

    async def _make_snapshot(self) -> None:
        if self._state is None:
            await self._snapshots.make_if_due()

    async def _follow(self) -> None:
        """One message. What cannot be applied, as on a full disk, is kept for another try."""
        now = asyncio.get_running_loop().time()
        if self._unapplied is None and now - self._checked > _CHECK_SECONDS:
            await self._check_log()
            self._checked = now
        if self._unapplied is None and self._applied < self._head:
            self._unapplied = await self._reader.next()
        if self._unapplied is not None:
            await asyncio.to_thread(self._replica.apply, self._reader.sequence, self._unapplied)
            self._unapplied, self._applied = None, self._reader.sequence
            async with self._advanced:
                self._advanced.notify_all()
            return
        if self._state is not None and self._applied >= self._head:
            await self._responder.start()
            await self._broker.nats.flush()
            self._state = None
        with suppress(TimeoutError):  # behind the head, it was a server that lags which was asked
            async with asyncio.timeout(0.005 if self._applied < self._head else _CHECK_SECONDS):
                await self._grew.wait()
        self._grew.clear()

    async def _check_log(self) -> None:
        replica, reader = self._replica, self._reader
        try:
            info = await self._broker.js.stream_info(self._broker.stream(self._shard))
        except PASSING:
            if self._state is None:  # with no leader, the other servers can still be read
                return
            raise
        self._head, log_id = max(self._head, info.state.last_seq), self._broker.log_id
        if replica.log_id not in (None, log_id):
            raise InvalidRequestError(
                "the data follows a log that NATS no longer has; see docs/cluster.md"
            )
        if not replica.is_whole or info.state.first_seq > reader.sequence + 1:
            self._state = "restoring from a snapshot"
            await self._responder.stop()
            await self._snapshots.restore(log_id)
            self._read_from_checkpoint()
            if not replica.is_whole:
                raise UnavailableError("the snapshot is damaged")
        elif (reader.checkpoint, log_id) != (replica.checkpoint, replica.log_id):
            await asyncio.to_thread(replica.save, reader.checkpoint, log_id)

    async def _catch_up(self, sequence: int) -> bool:
        if self._applied < sequence:
            self._head = max(self._head, sequence)
            self._grew.set()
            with suppress(TimeoutError):
                async with asyncio.timeout(SILENCE_SECONDS), self._advanced:
                    await self._advanced.wait_for(
                        lambda: self._applied >= sequence or self._state is not None
                    )
        return self._applied >= sequence and self._state is None

    async def _answer(self, request: bytes) -> bytes | None:
        first_line, _, body = request.partition(b"\n")
        header = orjson.loads(first_line)
        if "position" in header:
            outcome = self._replica.outcomes.get(header["position"])
            return None if outcome is None else b'{"count":%d}' % outcome
        try:
            try:
                collection = self.database.collection(header["uid"])
            except NotFoundError:
                collection = await asyncio.to_thread(
                    self._replica.collection, header["uid"], header["settings"]
                )
            operation = getattr(operations, header["operation"]).model_validate(orjson.loads(body))
            reply = await self._dispatcher.run(as_shard(collection, self._broker.shards), operation)
        except UnavailableError:
            return None  # another replica may do better
        except OrthoplexError as error:
            reply = {"error": [status_of(error), error.code, error.detail]}
        return orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY)
