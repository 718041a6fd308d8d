"""Request and reply between a router and a shard's replicas, of any size, past a stalled replica.

A request goes to the shard's queue group, so NATS picks a replica. One that is working says so
every tenth of a second. On silence the request goes to all, and the first whole reply wins.

NATS cuts off a client for which too much is waiting. So only small bodies are sent unasked: the
receiver of a large one fetches it piece by piece, and has only a few pieces on their way at once.
"""

import asyncio
import logging
import uuid
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from orthoplex_index import UnavailableError
from orthoplex_server.cluster import patience
from orthoplex_server.cluster.broker import PASSING, Broker
from orthoplex_server.cluster.connection import cause
from orthoplex_server.cluster.tasks import cancel

logger = logging.getLogger("orthoplex")

SILENCE_SECONDS = 8.0  # after which a shard counts as having no replica
_NOBODY_SECONDS = 2.0  # the same when NATS knows of none, as it does while one reconnects
_HEARTBEAT_SECONDS = 0.1
_HEDGE_SECONDS = 0.3
_UNASKED_BYTES = 32 << 10
_PIECES_IN_FLIGHT = 8
_TRIES = 3  # of one replica at answering, and of the router at fetching


class _Fetcher:
    def __init__(self, broker: Broker) -> None:
        self._broker, self._window = broker, asyncio.Semaphore(_PIECES_IN_FLIGHT)

    async def piece(self, holder: str, number: int) -> bytes:
        async with self._window:
            seconds = patience.at_most(SILENCE_SECONDS)
            piece = (await self._broker.nats.request(holder, b"%d" % number, seconds)).data
        if not piece:
            raise TimeoutError("its sender has stopped waiting")
        return piece


def _small_bytes(broker: Broker) -> int:
    return min(_UNASKED_BYTES, broker.piece_bytes)


@dataclass
class _Call:
    shard: int
    after: int
    inbox: str
    pieces: list[bytes]
    messages: asyncio.Queue[Msg] = field(default_factory=asyncio.Queue)
    parts: dict[str, list[bytes]] = field(default_factory=lambda: defaultdict(list))  # by attempt
    attempts: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by replica
    failed_fetches: int = 0

    def unavailable(self, why: str) -> UnavailableError:
        return UnavailableError(f"shard {self.shard} {why}", "shard_unavailable")


class Caller:
    def __init__(self, broker: Broker) -> None:
        self._broker, self._fetcher = broker, _Fetcher(broker)
        self._numbers = count()
        self._open: dict[str, _Call] = {}

    async def start(self) -> None:
        self._inbox = self._broker.nats.new_inbox()
        await self._broker.nats.subscribe(
            f"{self._inbox}.*", cb=self._receive, pending_bytes_limit=1 << 30
        )

    async def _receive(self, message: Msg) -> None:
        if (call := self._open.get(message.subject)) is not None:
            call.messages.put_nowait(message)
        with suppress(*PASSING):
            if message.reply and call is None:  # the replica can drop its work
                await self._broker.nats.publish(message.reply)
            elif message.reply and call and not message.headers:  # it fetches a large request
                await self._broker.nats.publish(message.reply, call.pieces[int(message.data)])

    async def _send(self, kind: str, call: _Call) -> None:
        with suppress(*PASSING):  # as good as silence
            headers = {"After": str(call.after), "Pieces": str(len(call.pieces)), "Fetches": "1"}
            subject = self._broker.subject(kind, call.shard)
            await self._broker.nats.publish(subject, call.pieces[0], call.inbox, headers)

    async def call(
        self, shard: int, after: int, body: bytes, everyone: bool = False
    ) -> list[bytes]:
        """The reply of a replica that has applied the log up to `after`.

        With `everyone`, also those of the others that have started on the request.
        """
        inbox, small = f"{self._inbox}.{next(self._numbers)}", _small_bytes(self._broker)
        rest = self._broker.pieces(body[small:]) if len(body) > small else []
        self._open[inbox] = call = _Call(shard, after, inbox, [body[:small], *rest])
        try:
            await self._send("all" if everyone else "any", call)
            return await self._replies(call, everyone)
        finally:
            del self._open[inbox]

    async def _replies(self, call: _Call, everyone: bool) -> list[bytes]:
        now, silence = asyncio.get_running_loop().time, patience.at_most(SILENCE_SECONDS)
        heard = found = now()
        replies: list[bytes] = []
        while now() - heard < silence and now() - found < _NOBODY_SECONDS:
            try:
                async with asyncio.timeout(_HEDGE_SECONDS):
                    message = await call.messages.get()
            except TimeoutError:
                if replies:
                    return replies
                found = now()
                await self._send("all", call)
            else:
                if (message.headers or {}).get("Status") == "503":
                    await asyncio.sleep(_HEARTBEAT_SECONDS)
                    await self._send("all", call)
                else:
                    if (reply := await self._completed(call, message)) is not None:
                        replies.append(reply)
                        if not everyone:
                            return replies
                    heard = found = now()
            await patience.check_client_waits()
        raise call.unavailable("has no replica that is up to date")

    async def _completed(self, call: _Call, message: Msg) -> bytes | None:
        """The reply that this message completes or offers, if any."""
        headers = message.headers or {}
        attempt, pieces = headers.get("From", ""), int(headers.get("Pieces", 0))
        if len(held := call.parts[attempt]) < pieces:
            if message.reply:
                await self._fetch(call, message.reply, held, pieces)
            elif headers["Piece"] == str(len(held)):
                held.append(message.data)
            if len(held) == pieces:
                return b"".join(held)
        if replica := headers.get("Replica"):
            call.attempts[replica].add(attempt)
            if len(call.attempts[replica]) > _TRIES:
                raise call.unavailable(f"has a replica that failed to answer {_TRIES} times")
        return None

    async def _fetch(self, call: _Call, holder: str, held: list[bytes], pieces: int) -> None:
        """After a failure, the replica's next offer goes on from the pieces that are held."""
        try:
            while len(held) < pieces:
                await patience.check_client_waits()
                held.append(await self._fetcher.piece(holder, len(held)))
        except PASSING as error:
            call.failed_fetches += 1
            if call.failed_fetches == _TRIES:
                raise call.unavailable(f"could not deliver its reply: {cause(error)}") from error
            call.messages = asyncio.Queue()  # the offers that wait may be a dead replica's


@dataclass
class _Attempt:
    """One replica's work on one request."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    offered: list[bytes] = field(default_factory=list)
    is_over: asyncio.Event = field(default_factory=asyncio.Event)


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
        self._fetcher, self._inbox = _Fetcher(broker), f"_INBOX.{uuid.uuid4().hex}"
        self._working: dict[str, asyncio.Task[None]] = {}
        self._attempts: dict[str, _Attempt] = {}
        self._subscriptions: list[Subscription] = []

    async def start(self) -> None:
        wanted = (
            (f"{self._inbox}.*", "", self._hand_out),
            (self._broker.subject("any", self._shard), "replicas", self._receive),
            (self._broker.subject("all", self._shard), "", self._receive),
        )
        for subject, queue, callback in wanted[len(self._subscriptions) :]:
            self._subscriptions.append(await self._broker.nats.subscribe(subject, queue, callback))

    async def stop(self) -> None:
        """Takes no more requests, and gives those in hand a while to finish."""
        while len(self._subscriptions) > 1:
            with suppress(*PASSING):
                await self._subscriptions.pop().unsubscribe()
        if self._working:
            await asyncio.wait(self._working.values(), timeout=SILENCE_SECONDS)
        await cancel(*self._working.values())

    async def _receive(self, request: Msg) -> None:
        if request.reply not in self._working:
            self._working[request.reply] = asyncio.create_task(self._respond(request))

    async def _hand_out(self, message: Msg) -> None:
        """A number asks for that piece. An empty message says that the call has ended."""
        attempt, piece = self._attempts.get(message.subject.rpartition(".")[2]), b""
        if attempt is not None and attempt.offered:
            if message.data:
                piece = attempt.offered[int(message.data)]
            if not message.data or int(message.data) == len(attempt.offered) - 1:
                attempt.is_over.set()
        if message.reply:
            with suppress(*PASSING):
                await self._broker.nats.publish(message.reply, piece)

    async def _beat(self, request: Msg, attempt: _Attempt) -> None:
        """A heartbeat, which is also the offer of a large reply once there is one."""
        if "Fetches" not in (request.headers or {}):  # a router of the first release
            return await self._broker.nats.publish(request.reply)
        headers = {"Replica": self._inbox, "From": attempt.id, "Pieces": str(len(attempt.offered))}
        return await self._broker.nats.publish(
            request.reply, b"", f"{self._inbox}.{attempt.id}", headers
        )

    async def _keep_beating(self, request: Msg, attempt: _Attempt) -> None:
        try:
            while not attempt.is_over.is_set():
                await asyncio.sleep(_HEARTBEAT_SECONDS)
                with suppress(*PASSING):
                    await self._beat(request, attempt)
        except Exception:
            logger.exception("a heartbeat failed")
            attempt.is_over.set()

    async def _respond(self, request: Msg) -> None:
        headers, attempt, beating = request.headers or {}, _Attempt(), None
        self._attempts[attempt.id] = attempt
        try:
            if not await self._catch_up(int(headers["After"])):
                return
            beating = asyncio.create_task(self._keep_beating(request, attempt))
            rest = [
                await self._fetcher.piece(request.reply, at)
                for at in range(1, int(headers["Pieces"]))
            ]
            reply = await self._answer(b"".join([request.data, *rest]))
            if reply is not None:
                await self._deliver(request, attempt, reply)
        except PASSING:
            pass  # the router asks again
        except Exception:
            logger.exception("a request failed")
        finally:
            attempt.is_over.set()  # as nats-py may swallow the cancellation
            if beating is not None:
                beating.cancel()
            del self._working[request.reply], self._attempts[attempt.id]

    async def _deliver(self, request: Msg, attempt: _Attempt, reply: bytes) -> None:
        pieces = self._broker.pieces(reply)
        if len(reply) > _small_bytes(self._broker) and "Fetches" in (request.headers or {}):
            attempt.offered = pieces
            await self._beat(request, attempt)
            await attempt.is_over.wait()
            return
        for number, piece in enumerate(pieces):
            marks = {"From": attempt.id, "Piece": str(number), "Pieces": str(len(pieces))}
            await self._broker.nats.publish(request.reply, piece, headers=marks)
