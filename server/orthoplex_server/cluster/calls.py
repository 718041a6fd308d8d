"""Request and reply between a router and a shard's replicas, of any size, past a stalled replica.

A request goes to the shard's queue group, so NATS picks a replica. One that is working says so
every tenth of a second. On silence the request goes to all, and the first whole reply wins.
"""

import asyncio
import logging
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from orthoplex_index import UnavailableError
from orthoplex_server.cluster.broker import PASSING, Broker

logger = logging.getLogger("orthoplex")

SILENCE_SECONDS = 8.0  # after which a shard counts as having no replica
_NOBODY_SECONDS = 2.0  # the same when NATS knows of none, as it does while one reconnects
_HEARTBEAT_SECONDS = 0.1
_HEDGE_SECONDS = 0.3


class Caller:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._numbers = count()
        self._open: dict[str, tuple[asyncio.Queue[Msg], list[bytes]]] = {}

    async def start(self) -> None:
        self._inbox = self._broker.nats.new_inbox()
        await self._broker.nats.subscribe(
            f"{self._inbox}.*", cb=self._receive, pending_bytes_limit=1 << 30
        )

    async def _receive(self, message: Msg) -> None:
        if (call := self._open.get(message.subject)) is None:
            return
        if message.reply:  # a replica fetches a piece of a large request
            await self._broker.nats.publish(message.reply, call[1][int(message.data)])
        call[0].put_nowait(message)

    async def _send(self, subject: str, inbox: str, pieces: list[bytes], after: int) -> None:
        with suppress(*PASSING):  # as good as silence
            headers = {"After": str(after), "Pieces": str(len(pieces))}
            await self._broker.nats.publish(subject, pieces[0], inbox, headers)

    async def call(
        self, shard: int, after: int, body: bytes, everyone: bool = False
    ) -> list[bytes]:
        """The reply of a replica that has applied the log up to `after`.

        With `everyone`, also those of the others that have started on the request.
        """
        inbox, pieces = f"{self._inbox}.{next(self._numbers)}", self._broker.pieces(body)
        self._open[inbox] = (messages := asyncio.Queue[Msg]()), pieces
        parts: dict[str, list[bytes]] = defaultdict(list)
        now = asyncio.get_running_loop().time
        heard = found = now()
        replies: list[bytes] = []
        try:
            await self._send(
                self._broker.subject("all" if everyone else "any", shard), inbox, pieces, after
            )
            while now() - heard < SILENCE_SECONDS and now() - found < _NOBODY_SECONDS:
                try:
                    async with asyncio.timeout(_HEDGE_SECONDS):
                        headers = (message := await messages.get()).headers or {}
                except TimeoutError:
                    if replies:
                        return replies
                    found = now()
                    await self._send(self._broker.subject("all", shard), inbox, pieces, after)
                    continue
                if headers.get("Status") == "503":
                    await asyncio.sleep(_HEARTBEAT_SECONDS)
                    await self._send(self._broker.subject("all", shard), inbox, pieces, after)
                    continue
                heard = found = now()
                held = parts[headers.get("From", "")]
                if headers.get("Piece") == str(len(held)):
                    held.append(message.data)
                    if len(held) == int(headers["Pieces"]):
                        replies.append(b"".join(held))
                        if not everyone:
                            return replies
        finally:
            del self._open[inbox]
        raise UnavailableError(
            f"shard {shard} has no replica that is up to date", "shard_unavailable"
        )


class Responder:
    """`catch_up(sequence)` says whether the replica got there; `answer` may decline with None."""

    def __init__(
        self,
        broker: Broker,
        shard: int,
        catch_up: Callable[[int], Awaitable[bool]],
        answer: Callable[[bytes], Awaitable[bytes | None]],
    ) -> None:
        self._broker, self._shard, self._catch_up, self._answer = broker, shard, catch_up, answer
        self._working: dict[str, asyncio.Task[None]] = {}
        self._subscriptions: list[Subscription] = []

    async def start(self) -> None:
        for kind, queue in (("any", "replicas"), ("all", "")) if not self._subscriptions else ():
            subject = self._broker.subject(kind, self._shard)
            self._subscriptions.append(
                await self._broker.nats.subscribe(subject, queue, self._receive)
            )

    async def stop(self) -> None:
        while self._subscriptions:
            with suppress(*PASSING):
                await self._subscriptions.pop().unsubscribe()
        await asyncio.gather(*self._working.values(), return_exceptions=True)

    async def _receive(self, request: Msg) -> None:
        if request.reply not in self._working:
            self._working[request.reply] = asyncio.create_task(self._respond(request))

    async def _beat(self, inbox: str) -> None:
        with suppress(*PASSING):
            while True:
                await asyncio.sleep(_HEARTBEAT_SECONDS)
                await self._broker.nats.publish(inbox)

    async def _respond(self, request: Msg) -> None:
        connection, headers, beating = self._broker.nats, request.headers or {}, None
        try:
            if not await self._catch_up(int(headers["After"])):
                return
            beating = asyncio.create_task(self._beat(request.reply))
            rest = [
                await connection.request(request.reply, b"%d" % at, 5)
                for at in range(1, int(headers["Pieces"]))
            ]
            if (
                reply := await self._answer(b"".join(each.data for each in [request, *rest]))
            ) is None:
                return
            pieces, attempt = self._broker.pieces(reply), uuid.uuid4().hex
            for number, piece in enumerate(pieces):
                marks = {"From": attempt, "Piece": str(number), "Pieces": str(len(pieces))}
                await connection.publish(request.reply, piece, headers=marks)
        except PASSING:
            pass  # the router asks again
        except Exception:
            logger.exception("a request failed")
        finally:
            if beating is not None:
                beating.cancel()
            del self._working[request.reply]
