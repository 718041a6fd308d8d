"""The backend of a single server: an embedded database, kept from blocking the event loop."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from orthoplex_index import Database, NotFoundError, OrthoplexError
from orthoplex_index.settings import CollectionSettings
from orthoplex_index.storage.folder import DRAFTS
from orthoplex_index.warm_up import is_compiled, warm_up
from orthoplex_server.operations import Operation, Optimize
from orthoplex_server.replies import Json

logger = logging.getLogger("orthoplex")

Result = TypeVar("Result")

_QUICK_SECONDS = 0.001
_REMEMBERED_KEYS = 4096


class LocalBackend:
    """A hop to a thread costs more than a search. So a kind of request that was quick last time
    runs on the event loop, and any other in a pool. Reads have their own, which no write can fill.
    """

    def __init__(self, data: Path) -> None:
        self._starting = "loading kernels" if is_compiled() else "compiling kernels"
        if not is_compiled():
            logger.info("compiling kernels for this processor: about half a minute, this once")
        self.database = Database(data)
        self._scratch = data / DRAFTS
        self._warm = asyncio.Event()
        self._readers = ThreadPoolExecutor(4, "orthoplex-read")
        self._writers = ThreadPoolExecutor(4, "orthoplex-write")
        self._chores = ThreadPoolExecutor(2, "orthoplex-chore")
        self._catalog = threading.Lock()
        self._quick: set[Hashable] = set()

    async def start(self) -> None:
        self._warming = asyncio.create_task(self._warm_up())

    async def _warm_up(self) -> None:
        try:
            await self.in_pool(self._chores, warm_up, self._scratch)
        except (OrthoplexError, OSError) as error:  # a full disk must not keep reads from starting
            logger.warning("kernels will be compiled as they are needed: %s", error)
        self._warm.set()
        logger.info("ready")

    async def stop(self) -> None:
        await self._warming
        await asyncio.to_thread(self.database.close)

    def not_ready(self) -> str | None:
        return None if self._warm.is_set() else self._starting

    async def in_pool(
        self, pool: ThreadPoolExecutor, work: Callable[..., Result], *args: Any
    ) -> Result:
        return await asyncio.get_running_loop().run_in_executor(pool, work, *args)

    async def create(self, name: str, settings: CollectionSettings) -> tuple[Json, bool]:
        def create() -> tuple[Json, bool]:
            with self._catalog:
                try:
                    is_new = not self.database.collection(name)
                except NotFoundError:
                    is_new = True
                collection = self.database.create_collection(name, **settings.model_dump())
                return asdict(collection.info()), is_new

        await self._warm.wait()
        return await self.in_pool(self._writers, create)

    async def drop(self, name: str) -> None:
        await self.in_pool(self._writers, self.database.delete_collection, name)

    async def describe_all(self) -> list[Json]:
        return list(map(asdict, await self.in_pool(self._readers, self.database.list_collections)))

    async def run(self, name: str, operation: Operation) -> Json:
        await self._warm.wait()
        collection = self.database.collection(name)
        if operation.writes:
            pool = self._chores if isinstance(operation, Optimize) else self._writers
            return await self.in_pool(pool, operation.apply, collection)
        if (kind := operation.cost_key()) is None:
            return await self.in_pool(self._readers, operation.apply, collection)
        key = id(collection), kind

        def timed() -> Json:
            started = (
                time.thread_time()
            )  # not the clock: waiting for the GIL is no fault of the query
            reply = operation.apply(collection)
            if time.thread_time() - started > _QUICK_SECONDS:
                self._quick.discard(key)
            elif key not in self._quick:
                if len(self._quick) >= _REMEMBERED_KEYS:
                    self._quick.clear()
                self._quick.add(key)
            return reply

        return timed() if key in self._quick else await self.in_pool(self._readers, timed)
