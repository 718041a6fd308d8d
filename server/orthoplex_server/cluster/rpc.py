"""Remote procedure calls from a router to a shard's replicas, with hedging and large bodies.

A request goes to the shard's queue group, so NATS picks a replica. One that is working says so
every tenth of a second. On silence the request goes to all, and the first whole reply wins.

NATS cuts off a client for which too much is waiting. So only small bodies are sent inline: the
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
from orthoplex_server.cluster import timeouts
from orthoplex_server.cluster.broker import TRANSIENT_ERRORS, Broker
from orthoplex_server.cluster.connection import cause
from orthoplex_server.cluster.tasks import cancel

logger = logging.getLogger("orthoplex")

RPC_TIMEOUT_SECONDS = 8.0  # after which a shard counts as having no replica
_NO_RESPONDERS_SECONDS = 2.0  # the same when NATS knows of none, as it does while one reconnects
_HEARTBEAT_SECONDS = 0.1
_HEDGE_SECONDS = 0.3
_INLINE_BYTES = 32 << 10
_PIECES_IN_FLIGHT = 8
_TRIES = 3  # of one replica at answering, and of the router at fetching


class _Fetcher:
    def __init__(self, broker: Broker) -> None:
        self._broker, self._window = broker, asyncio.Semaphore(_PIECES_IN_FLIGHT)

    async def piece(self, holder: str, number: int) -> bytes:
        async with self._window:
            seconds = timeouts.capped(RPC_TIMEOUT_SECONDS)
            piece = (await self._broker.nats.request(holder, b"%d" % number, seconds)).data
        if not piece:
            raise TimeoutError("its sender has stopped waiting")
        return piece


def _inline_bytes(broker: Broker) -> int:
    return min(_INLINE_BYTES, broker.piece_bytes)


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


class RpcClient:
    """A router's end of the calls."""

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
        with suppress(*TRANSIENT_ERRORS):
            if message.reply and call is None:  # the replica can drop its work
                await self._broker.nats.publish(message.reply)
            elif message.reply and call and not message.headers:  # it fetches a large request
                await self._broker.nats.publish(message.reply, call.pieces[int(message.data)])

    async def _send(self, kind: str, call: _Call) -> None:
        with suppress(*TRANSIENT_ERRORS):  # as good as silence
            headers = {"After": str(call.after), "Pieces": str(len(call.pieces)), "Fetches": "1"}
            subject = self._broker.subject(kind, call.shard)
            await self._broker.nats.publish(subject, call.pieces[0], call.inbox, headers)

    async def call(
        self, shard: int, after: int, body: bytes, broadcast: bool = False
    ) -> list[bytes]:
        """The reply of a replica that has applied the log up to `after`.

        With `broadcast`, also those of the others that have started on the request.
        """
        inbox, small = f"{self._inbox}.{next(self._numbers)}", _inline_bytes(self._broker)
        rest = self._broker.pieces(body[small:]) if len(body) > small else []
        self._open[inbox] = call = _Call(shard, after, inbox, [body[:small], *rest])
        try:
            await self._send("all" if broadcast else "any", call)
            return await self._replies(call, broadcast)
        finally:
            del self._open[inbox]

    async def _replies(self, call: _Call, broadcast: bool) -> list[bytes]:
        now, timeout = asyncio.get_running_loop().time, timeouts.capped(RPC_TIMEOUT_SECONDS)
        heard = found = now()
        replies: list[bytes] = []
        while now() - heard < timeout and now() - found < _NO_RESPONDERS_SECONDS:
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
                        if not broadcast:
                            return replies
                    heard = found = now()
            await timeouts.raise_if_disconnected()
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
                why = f"has a replica that failed to answer {_TRIES} times; see that node's log"
                raise call.unavailable(why)
        return None

    async def _fetch(self, call: _Call, holder: str, held: list[bytes], pieces: int) -> None:
        """After a failure, the replica's next offer goes on from the pieces that are held."""
        try:
            while len(held) < pieces:
                await timeouts.raise_if_disconnected()
                held.append(await self._fetcher.piece(holder, len(held)))
        except TRANSIENT_ERRORS as error:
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


class RpcServer:
    """A replica's end of the calls.

    `catch_up(sequence)` says whether the replica got there; `answer` may decline with None.
    """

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
            (f"{self._inbox}.*", "", self._serve_piece),
            (self._broker.subject("any", self._shard), "replicas", self._receive),
            (self._broker.subject("all", self._shard), "", self._receive),
        )
        for subject, queue, callback in wanted[len(self._subscriptions) :]:
            self._subscriptions.append(await self._broker.nats.subscribe(subject, queue, callback))

    async def stop(self) -> None:
        """Takes no more requests, and gives those in flight a while to finish."""
        while len(self._subscriptions) > 1:
            with suppress(*TRANSIENT_ERRORS):
                await self._subscriptions.pop().unsubscribe()
        if self._working:
            await asyncio.wait(self._working.values(), timeout=RPC_TIMEOUT_SECONDS)
        await cancel(*self._working.values())

    async def _receive(self, request: Msg) -> None:
        if request.reply not in self._working:
            self._working[request.reply] = asyncio.create_task(self._respond(request))

    async def _serve_piece(self, message: Msg) -> None:
        """A number asks for that piece. An empty message says that the call has ended."""
        attempt, piece = self._attempts.get(message.subject.rpartition(".")[2]), b""
        if attempt is not None and attempt.offered:
            if message.data:
                piece = attempt.offered[int(message.data)]
            if not message.data or int(message.data) == len(attempt.offered) - 1:
                attempt.is_over.set()
        if message.reply:
            with suppress(*TRANSIENT_ERRORS):
                await self._broker.nats.publish(message.reply, piece)

    async def _heartbeat(self, request: Msg, attempt: _Attempt) -> None:
        """A heartbeat, which is also the offer of a large reply once there is one."""
        if "Fetches" not in (request.headers or {}):  # a router of the first release
            return await self._broker.nats.publish(request.reply)
        headers = {"Replica": self._inbox, "From": attempt.id, "Pieces": str(len(attempt.offered))}
        return await self._broker.nats.publish(
            request.reply, b"", f"{self._inbox}.{attempt.id}", headers
        )

    async def _send_heartbeats(self, request: Msg, attempt: _Attempt) -> None:
        try:
            while not attempt.is_over.is_set():
                await asyncio.sleep(_HEARTBEAT_SECONDS)
                with suppress(*TRANSIENT_ERRORS):
                    await self._heartbeat(request, attempt)
        except Exception:
            logger.exception("a heartbeat failed")
            attempt.is_over.set()

    async def _respond(self, request: Msg) -> None:
        headers, attempt, heartbeats = request.headers or {}, _Attempt(), None
        self._attempts[attempt.id] = attempt
        try:
            if not await self._catch_up(int(headers["After"])):
                return
            heartbeats = asyncio.create_task(self._send_heartbeats(request, attempt))
            rest = [
                await self._fetcher.piece(request.reply, at)
                for at in range(1, int(headers["Pieces"]))
            ]
            reply = await self._answer(b"".join([request.data, *rest]))
            if reply is not None:
                await self._deliver(request, attempt, reply)
        except TRANSIENT_ERRORS:
            pass  # the router asks again
        except Exception:
            logger.exception("a request failed")
            with suppress(*TRANSIENT_ERRORS):  # so that the router counts the attempt
                await self._heartbeat(request, attempt)
        finally:
            attempt.is_over.set()  # as nats-py may swallow the cancellation
            if heartbeats is not None:
                heartbeats.cancel()
            del self._working[request.reply], self._attempts[attempt.id]

    async def _deliver(self, request: Msg, attempt: _Attempt, reply: bytes) -> None:
        pieces = self._broker.pieces(reply)
        if len(reply) > _inline_bytes(self._broker) and "Fetches" in (request.headers or {}):
            attempt.offered = pieces
            await self._heartbeat(request, attempt)
            await attempt.is_over.wait()
            return
        for number, piece in enumerate(pieces):
            headers = {"From": attempt.id, "Piece": str(number), "Pieces": str(len(pieces))}
            await self._broker.nats.publish(request.reply, piece, headers=headers)
