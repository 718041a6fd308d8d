"""A shard's snapshots in JetStream's object store. They let its log be trimmed."""

import asyncio
import base64
import logging
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from nats.errors import NoRespondersError
from nats.js.errors import NotFoundError as NoObjectError

from orthoplex_index import NotFoundError, UnavailableError, replication
from orthoplex_server.cluster.broker import TRANSIENT_ERRORS, Broker
from orthoplex_server.cluster.log import MessageRef, message_at
from orthoplex_server.cluster.replica import Replica
from orthoplex_server.cluster.tasks import cancel

logger = logging.getLogger("orthoplex")

_NONE: dict[str, Any] = {"id": "", "checkpoint": 0, "uids": [], "dropped": [], "log_bytes": 0}
_STALL_SECONDS = 30


def _object(shard: int, snapshot: dict[str, Any], uid: str) -> str:
    return f"{shard}/{snapshot['id']}/{uid}"


class Snapshots:
    """Any replica may make one. The first to record its own in the catalog wins."""

    def __init__(
        self, broker: Broker, shard: int, replica: Replica, temp_folder: Path, every_bytes: int
    ) -> None:
        self._broker, self._shard, self._replica = broker, shard, replica
        self._temp_folder, self._every_bytes = temp_folder, every_bytes
        self._key = f"snapshot.{shard}"
        self._bucket, self._uploading = f"{broker.name}-snapshots", f"{broker.name}.uploading"
        self._stream = f"OBJ_{self._bucket}"
        self._swept_version: tuple[int, ...] = ()

    async def latest(self) -> dict[str, Any]:
        return (await self._broker.read(self._key))[0] or _NONE

    async def _is_in_log(self, ref: MessageRef) -> bool:
        return ref.matches(await message_at(self._broker, self._shard, ref.sequence))

    async def _subjects(self, name: str) -> tuple[str, str]:
        """Those of an object's chunks and of its description."""
        chunks = (await self._broker.objects.get_info(name)).nuid
        description = base64.urlsafe_b64encode(name.encode()).decode()
        return f"$O.{self._bucket}.C.{chunks}", f"$O.{self._bucket}.M.{description}"

    async def _discard(self, snapshot: dict[str, Any]) -> None:
        for uid in snapshot["uids"]:
            with suppress(*TRANSIENT_ERRORS):  # what stays is swept
                for subject in await self._subjects(_object(self._shard, snapshot, uid)):
                    await self._broker.js.purge_stream(self._stream, subject=subject)

    async def _is_anyone_uploading(self) -> bool:
        try:
            with suppress(TimeoutError):
                await self._broker.nats.request(self._uploading, timeout=0.5)
        except NoRespondersError:
            return False
        return True

    async def sweep(self) -> None:
        """Remove what belongs to no shard's latest snapshot, such as a killed upload's chunks."""
        broker = self._broker
        version = await broker.version(self._stream)
        if version == self._swept_version or await self._is_anyone_uploading():
            return
        orphans = set((await broker.js.stream_info(self._stream, ">")).state.subjects or ())
        records = [await broker.read(f"snapshot.{shard}") for shard in range(broker.shards)]
        for shard, (snapshot, _) in enumerate(records):
            for uid in (snapshot or _NONE)["uids"]:
                try:
                    orphans -= {*await self._subjects(_object(shard, snapshot, uid))}
                except NoObjectError:  # a newer snapshot has just taken its place
                    return
        if orphans:
            # An uploader may only be cut off. After this, it cannot record what it has begun.
            for shard, (snapshot, revision) in enumerate(records):
                if not await broker.compare_and_swap(f"snapshot.{shard}", snapshot, revision):
                    return
            for subject in orphans:
                await broker.js.purge_stream(self._stream, subject=subject)
            logger.info("removed the remains of unfinished snapshots")
        self._swept_version = version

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
        # The subscription ends with the process, and so tells sweepers that the upload is alive.
        presence = await broker.nats.subscribe(self._uploading)
        try:
            return await self._make(made, previous, revision)
        finally:
            with suppress(*TRANSIENT_ERRORS):
                await presence.unsubscribe()

    async def _make(self, made: dict[str, Any], previous: dict[str, Any], revision: int) -> None:
        broker, replica = self._broker, self._replica
        try:
            for uid in await asyncio.to_thread(replica.uids):
                await self._upload(made, uid)
        except Exception:
            await self._discard(made)
            raise
        made |= {"dropped": sorted(replica.dropped), "mark": list(ref := replica.high_water)}
        if not (
            await self._is_in_log(ref) and await broker.compare_and_swap(self._key, made, revision)
        ):
            return await self._discard(made)
        # One interval of the log stays, so that a replica just behind need not start again.
        if previous["checkpoint"]:
            await broker.js.purge_stream(broker.stream(self._shard), seq=previous["checkpoint"] + 1)
        await self._discard(previous)
        logger.info("made a snapshot", extra={"checkpoint": made["checkpoint"]})
        return None

    async def _upload(self, snapshot: dict[str, Any], uid: str) -> None:
        with tempfile.TemporaryDirectory(dir=self._temp_folder) as folder, suppress(NotFoundError):
            copy = Path(folder, uid)
            collection = await asyncio.to_thread(self._replica.database.collection, uid)
            await asyncio.to_thread(replication.copy_file, collection, copy)
            snapshot["uids"].append(uid)
            with copy.open("rb") as file:
                await self._broker.objects.put(_object(self._shard, snapshot, uid), file)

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
                await cancel(getting)

    async def restore(self, log_id: str, first_in_log: int) -> None:
        """Make the replica what the latest snapshot holds; or empty, if there is none."""
        latest = await self.latest()
        ref = MessageRef(*latest.get("mark", [latest["checkpoint"]]))
        if first_in_log > latest["checkpoint"] + 1 or not await self._is_in_log(ref):
            raise UnavailableError("the snapshot in NATS does not fit its log; see docs/cluster.md")
        logger.info("restoring from a snapshot", extra={"checkpoint": latest["checkpoint"]})
        with tempfile.TemporaryDirectory(dir=self._temp_folder) as folder:
            files = {
                uid: Path(folder, f"{number}.mdb") for number, uid in enumerate(latest["uids"])
            }
            for uid, file in files.items():
                await self._download(_object(self._shard, latest, uid), file)
            await asyncio.to_thread(
                self._replica.replace_with,
                files,
                latest["dropped"],
                latest["checkpoint"],
                log_id,
                ref,
            )
