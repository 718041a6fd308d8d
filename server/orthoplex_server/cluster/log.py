"""A shard's replicated log of changes: its writer, its reader and its format on a stream.

Changes that wait together share a write, and so the cost of its sync. A write too large for one
message goes in parts, and counts only at its last: so it is atomic however large.
"""

import asyncio
import logging
import struct
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import orjson
from nats.aio.msg import Msg

from orthoplex_index import UnavailableError
from orthoplex_server.cluster.broker import RETRY_TIMEOUT_SECONDS, Broker, with_retries

logger = logging.getLogger("orthoplex")

OFFSET_BITS = 12  # a change's position is its write's sequence, then its offset in that write
_ABANDONED_SECONDS = 30 * RETRY_TIMEOUT_SECONDS
_STALE_SECONDS = 2.0  # for which a former leader may report a log as shorter than it is
_SIZES = struct.Struct("<IQ")


class Change(NamedTuple):
    header: dict[str, Any]  # the collection's uid and settings, a kind, and that kind's arguments
    points: bytes = b""

    def packed(self) -> bytes:
        header = orjson.dumps(self.header)
        return _SIZES.pack(len(header), len(self.points)) + header + self.points


class MessageRef(NamedTuple):
    """A message's sequence and id. Logs that share a message share all those before it."""

    sequence: int = 0
    id: str | None = None  # unknown for data of the first release

    def matches(self, found: "MessageRef | None") -> bool:
        return found is not None and self.id in (None, found.id)


def unpacked(body: bytes) -> Iterator[Change]:
    at = 0
    while at < len(body):
        header_size, points_size = _SIZES.unpack_from(body, at)
        middle = at + _SIZES.size + header_size
        yield Change(
            orjson.loads(body[at + _SIZES.size : middle]), body[middle : middle + points_size]
        )
        at = middle + points_size


class LogWriter:
    def __init__(self, broker: Broker, shard: int) -> None:
        self._broker, self._shard = broker, shard
        self._waiting: list[tuple[bytes, asyncio.Future[int]]] = []
        self._task: asyncio.Task[None] | None = None
        self.head = 0  # the highest sequence that is known to be in the stream
        self._acknowledged = 0  # the sequence of our latest write
        self._shorter_since: float | None = None

    async def refresh(self) -> None:
        known, acknowledged, asked = self.head, self._acknowledged, time.monotonic()
        last = (await self._broker.log_state(self._shard)).last_seq
        if last >= known:
            self.head, self._shorter_since = max(self.head, last), None
        elif self._shorter_since is None:
            self._shorter_since = time.monotonic()
        elif asked - self._shorter_since > _STALE_SECONDS:
            logger.warning("shard %d's log went back from %d to %d", self._shard, known, last)
            meanwhile = 0 if self._acknowledged == acknowledged else self._acknowledged
            self.head, self._shorter_since = max(last, meanwhile), None

    async def append(self, change: Change) -> int:
        """Its position, once JetStream has acknowledged it."""
        self._waiting.append(
            (change.packed(), position := asyncio.get_running_loop().create_future())
        )
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._drain())
        return await asyncio.shield(position)

    async def _drain(self) -> None:
        while self._waiting:
            group: list[tuple[bytes, asyncio.Future[int]]] = []
            size = 0
            while (
                self._waiting
                and size < self._broker.piece_bytes // 2
                and len(group) < 1 << OFFSET_BITS
            ):
                group.append(self._waiting.pop(0))
                size += len(group[-1][0])
            try:
                sequence = await self._publish(b"".join(body for body, _ in group))
            except Exception as error:
                for _, position in group:
                    position.set_exception(error)
            else:
                self.head, self._acknowledged = max(self.head, sequence), sequence
                for offset, (_, position) in enumerate(group):
                    position.set_result(sequence << OFFSET_BITS | offset)

    async def _publish(self, body: bytes) -> int:
        broker, write = self._broker, uuid.uuid4().hex
        pieces = broker.pieces(body)
        started = time.monotonic()
        for number, piece in enumerate(pieces):
            # The id makes JetStream drop a retry of a message that did arrive.
            headers = {"Nats-Msg-Id": f"{write}.{number}.{len(pieces)}"}
            send = partial(
                broker.js.publish, broker.subject("log", self._shard), piece, headers=headers
            )
            acknowledged = await with_retries("store the write, which may yet apply", send)
            if time.monotonic() - started > _ABANDONED_SECONDS / 2:  # a node may have given up
                raise UnavailableError("the write took too long, and may or may not apply")
        return acknowledged.seq


async def _fetch(broker: Broker, shard: int, sequence: int) -> Msg | None:
    subject = f"$JS.API.DIRECT.GET.{broker.stream(shard)}"
    message = await broker.nats.request(subject, b'{"seq":%d}' % sequence, timeout=1)
    return message if (message.headers or {}).get("Nats-Sequence") == str(sequence) else None


def _ref_of(message: Msg) -> MessageRef:
    headers = message.headers or {}
    return MessageRef(int(headers["Nats-Sequence"]), headers["Nats-Msg-Id"])


async def message_at(broker: Broker, shard: int, sequence: int) -> MessageRef | None:
    """None if the server that was asked has no message there."""
    if sequence == 0:
        return MessageRef()
    message = await _fetch(broker, shard, sequence)
    return None if message is None else _ref_of(message)


@dataclass
class _Unfinished:
    first: int
    started: float
    parts: list[bytes] = field(default_factory=list)


class LogReader:
    """Fetches messages by sequence from any server that has them. With no consumer to keep, a
    server's death costs one retry.
    """

    def __init__(self, broker: Broker, shard: int, sequence: int) -> None:
        self._broker, self._shard = broker, shard
        self.sequence = sequence  # of the last message read
        self._unfinished: dict[str, _Unfinished] = {}
        self._ahead: Msg | None = None

    @property
    def checkpoint(self) -> int:
        """Reading again from just after this misses no part of any write."""
        return min((each.first - 1 for each in self._unfinished.values()), default=self.sequence)

    async def look_ahead(self, head: int) -> MessageRef | None:
        """A reference to the message at `head`, or failing that to the next one."""
        fetch = partial(_fetch, self._broker, self._shard)
        self._ahead = await fetch(head) or await fetch(self.sequence + 1)
        return None if self._ahead is None else _ref_of(self._ahead)

    async def next(self) -> list[Change] | None:
        """The changes that the next message completes; None if there is no such message."""
        message = self._ahead
        if message is None or _ref_of(message).sequence != self.sequence + 1:
            message = await _fetch(self._broker, self._shard, self.sequence + 1)
        if message is None:
            return None
        headers = message.headers or {}
        self.sequence += 1
        # By the stream's clock, so that every replica gives up on a write at the same message.
        now = datetime.fromisoformat(headers["Nats-Time-Stamp"]).timestamp()
        self._unfinished = {
            key: each
            for key, each in self._unfinished.items()
            if now - each.started < _ABANDONED_SECONDS
        }
        write, number, count = headers["Nats-Msg-Id"].split(".")
        if number == "0":
            self._unfinished[write] = _Unfinished(self.sequence, now)
        # A write whose start is missing was abandoned, or was applied before the checkpoint.
        if (held := self._unfinished.get(write)) is None or len(held.parts) != int(number):
            return []
        held.parts.append(message.data)
        return (
            list(unpacked(b"".join(self._unfinished.pop(write).parts)))
            if len(held.parts) == int(count)
            else []
        )
