"""The dispatcher, which runs each request on the event loop, in a batch, or in a thread pool."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from orthoplex_index import Collection, InvalidRequestError
from orthoplex_index.replication import is_open
from orthoplex_server.api.limits import Limits, overloaded
from orthoplex_server.api.operations import Operation, Optimize, Query
from orthoplex_server.api.replies import Json

Result = TypeVar("Result")
Waiting = tuple[Query, asyncio.Future[Json]]

_QUICK_SECONDS = 0.001  # of one query
_LOOP_SECONDS = 0.01  # of a batch
_IDLE_ITERATIONS = 3  # of the loop: what a request takes from its socket to its batch
_MAX_TIMED_KEYS = 4096
_MAX_BATCH = 32
_HEAVY_WRITE_SECONDS = 0.002
_PAUSE_PER_QUERY = 0.01  # seconds that a heavy write's reply waits, for each query that it delayed
_MAX_PAUSE = 12  # times the write's own work


class Dispatcher:
    """A hop to a thread costs more than a search, so a kind of query that was quick last time runs
    on the loop, in one batch with those like it that arrived at once. All else runs in a pool.
    Reads have a pool of their own, which no write can fill, and no opening of a collection.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.read_pool = ThreadPoolExecutor(4, "orthoplex-read")
        self.write_pool = ThreadPoolExecutor(4, "orthoplex-write")
        self.open_pool = ThreadPoolExecutor(4, "orthoplex-open")
        self.admin_pool = ThreadPoolExecutor(2, "orthoplex-admin")
        self._queued = self._queries = 0
        self._seconds: dict[Hashable, float] = {}  # that a query of each kind last took
        self._batches: set[asyncio.Task[list[Json]]] = set()
        self._waiting: dict[Hashable, list[Waiting]] = {}

    async def in_pool(
        self, pool: ThreadPoolExecutor, work: Callable[..., Result], *args: Any
    ) -> Result:
        if self._queued >= self._limits.max_queued:
            raise overloaded(f"{self._queued} requests are waiting", "max_queued")
        self._queued += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(pool, work, *args)
        finally:
            self._queued -= 1

    async def run(self, collection: Collection, operation: Operation) -> Json:
        if isinstance(operation, Optimize):
            return await self.in_pool(self.admin_pool, operation.apply, collection, self._limits)
        if operation.writes:
            return await self._write(collection, operation)
        self._queries += 1
        if not isinstance(operation, Query) or (batch_key := operation.batch_key()) is None:
            return await self.in_pool(self.read_pool, operation.apply, collection, self._limits)
        key = id(collection), collection.name, batch_key  # another may get a closed one's id
        if self._seconds.get(key, math.inf) > _QUICK_SECONDS:
            replies = await self.in_pool(self.read_pool, self._answer, key, collection, [operation])
            return replies[0]
        loop = asyncio.get_running_loop()
        if (waiting := self._waiting.get(key)) is None or len(waiting) == _MAX_BATCH:
            waiting = self._waiting[key] = []
            loop.call_soon(self._gather, partial(self._flush, key, collection, waiting), waiting)
        waiting.append((operation, reply := loop.create_future()))
        try:
            return await reply
        except InvalidRequestError:  # perhaps another's fault: alone, each gets its own answer
            return await self.in_pool(self.read_pool, operation.apply, collection, self._limits)

    async def _write(self, collection: Collection, operation: Operation) -> Json:
        """Parsing holds the GIL, so a bulk load is paced while queries are being served."""

        def write() -> tuple[Json, float]:
            started = time.thread_time()
            return operation.apply(collection, self._limits), time.thread_time() - started

        queries = self._queries
        reply, seconds = await self.in_pool(self.write_pool, write)
        if seconds > _HEAVY_WRITE_SECONDS and (delayed := self._queries - queries) > 2:
            await asyncio.sleep(min(_PAUSE_PER_QUERY * delayed, _MAX_PAUSE * seconds, 1))
        return reply

    def _answer(self, key: Hashable, collection: Collection, queries: list[Query]) -> list[Json]:
        started = time.thread_time()  # not the clock: waiting for the GIL is no fault of a query
        replies = Query.apply_batch(queries, collection, self._limits)
        if len(self._seconds) >= _MAX_TIMED_KEYS:
            self._seconds.clear()
        self._seconds[key] = (time.thread_time() - started) / len(queries)
        return replies

    def _gather(
        self, flush: Callable[[], None], waiting: list[Waiting], seen: int = 1, turns: int = 0
    ) -> None:
        """A lone query goes at once. Several mean load, and wait for as long as more come."""
        turns = _IDLE_ITERATIONS if len(waiting) > seen else turns
        if turns and len(waiting) < _MAX_BATCH:
            asyncio.get_running_loop().call_soon(
                self._gather, flush, waiting, len(waiting), turns - 1
            )
        else:
            flush()

    def _flush(self, key: Hashable, collection: Collection, waiting: list[Waiting]) -> None:
        if self._waiting.get(key) is waiting:
            del self._waiting[key]
        answer = partial(self._answer, key, collection, [query for query, _ in waiting])
        if self._seconds.get(key, 0) * len(waiting) <= _LOOP_SECONDS and is_open(collection):
            _resolve(waiting, answer)
        else:
            self._batches.add(batch := asyncio.create_task(self.in_pool(self.read_pool, answer)))
            batch.add_done_callback(self._batches.discard)
            batch.add_done_callback(lambda _: _resolve(waiting, batch.result))


def _resolve(waiting: list[Waiting], answer: Callable[[], list[Json]]) -> None:
    try:
        for (_, future), reply in zip(waiting, answer(), strict=True):
            if not future.done():
                future.set_result(reply)
    except Exception as error:
        for _, future in waiting:
            if not future.done():
                future.set_exception(error)
