"""A shard's snapshots in JetStream's object store. They let its log be trimmed."""

import asyncio
import logging
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from nats.js.errors import NotFoundError as NoObjectError

from orthoplex_index import NotFoundError, replication
from orthoplex_server.cluster.broker import PASSING, Broker
from orthoplex_server.cluster.replica import Replica

logger = logging.getLogger("orthoplex")

_NONE: dict[str, Any] = {"id": "", "checkpoint": 0, "uids": [], "dropped": [], "log_bytes": 0}
_STALL_SECONDS = 30


class Snapshots:
    """Any replica may make one. The first to record its own in the catalog wins."""

    def __init__(
        self, broker: Broker, shard: int, replica: Replica, scratch: Path, every_bytes: int
    ) -> None:
        self._broker, self._shard, self._replica = broker, shard, replica
        self._scratch, self._every_bytes, self._key = scratch, every_bytes, f"snapshot.{shard}"

    def _object(self, snapshot: dict[str, Any], uid: str) -> str:
        return f"{self._shard}/{snapshot['id']}/{uid}"

    async def _discard(self, snapshot: dict[str, Any]) -> None:
        for uid in snapshot["uids"]:
            with suppress(*PASSING, NoObjectError):
                await self._broker.objects.delete(self._object(snapshot, uid))

    async def make_if_due(self) -> None:
        broker, replica = self._broker, self._replica
        log_bytes = (await broker.log_state(self._shard)).bytes
        if log_bytes < self._every_bytes:
            return None
        previous, revision = await broker.read(self._key)
        previous, described = (
            previous or _NONE,
            await asyncio.to_thread(replica.database.list_collections),
        )
        grown = log_bytes - previous["log_bytes"]
        # A large shard waits longer, so that copying stays in proportion to writing.
        due = max(self._every_bytes, sum(each.disk_bytes for each in described) // 4)
        if grown < due or replica.checkpoint <= previous["checkpoint"]:
            return None
        made = {
            "id": uuid.uuid4().hex,
            "checkpoint": replica.checkpoint,
            "uids": [],
            "log_bytes": grown,
        }
        try:
            for uid in await asyncio.to_thread(replica.uids):
                await self._upload(made, uid)
        except BaseException:
            await self._discard(made)
            raise
        if not await broker.swap(self._key, made | {"dropped": sorted(replica.dropped)}, revision):
            return await self._discard(made)
        # One interval of the log stays, so that a replica just behind need not start again.
        if previous["checkpoint"]:
            await broker.js.purge_stream(broker.stream(self._shard), seq=previous["checkpoint"] + 1)
        await self._discard(previous)
        logger.info("made a snapshot", extra={"checkpoint": made["checkpoint"]})
        return None

    async def _upload(self, snapshot: dict[str, Any], uid: str) -> None:
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder, suppress(NotFoundError):
            copy = Path(folder, uid)
            await asyncio.to_thread(
                replication.copy_file, self._replica.database.collection(uid), copy
            )
            snapshot["uids"].append(uid)
            with copy.open("rb") as file:
                await self._broker.objects.put(self._object(snapshot, uid), file)

    async def _download(self, name: str, target: Path) -> None:
        """The object store waits for ever if a newer snapshot takes this one's place meanwhile."""
        with target.open("wb") as file:
            getting, size = asyncio.create_task(self._broker.objects.get(name, file)), -1
            try:
                while not (await asyncio.wait([getting], timeout=_STALL_SECONDS))[0]:
                    if size == (size := file.tell()):
                        raise TimeoutError("the snapshot stopped arriving")
                getting.result()
            finally:
                getting.cancel()

    async def restore(self, log_id: str) -> None:
        """Make the replica what the latest snapshot holds; or empty, if there is none."""
        latest = (await self._broker.read(self._key))[0] or _NONE
        logger.info("restoring from a snapshot", extra={"checkpoint": latest["checkpoint"]})
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
            files = {
                uid: Path(folder, f"{number}.mdb") for number, uid in enumerate(latest["uids"])
            }
            for uid, file in files.items():
                await self._download(self._object(latest, uid), file)
            await asyncio.to_thread(
                self._replica.replace_with, files, latest["dropped"], latest["checkpoint"], log_id
            )
