"""The backend of a single server: an embedded database, kept from blocking the event loop."""

import asyncio
import logging
import tempfile
import threading
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import asdict
from pathlib import Path

from starlette.types import ASGIApp

from orthoplex_index import Database, NotFoundError, OrthoplexError
from orthoplex_index.backups import archive_of
from orthoplex_index.settings import CollectionSettings
from orthoplex_index.storage.folder import DRAFTS, noticing_full_disk
from orthoplex_index.warm_up import is_compiled, warm_up
from orthoplex_server.dispatch import Dispatcher
from orthoplex_server.limits import Limits
from orthoplex_server.operations import Operation
from orthoplex_server.replies import Json

logger = logging.getLogger("orthoplex")


class LocalBackend:
    def __init__(self, data: Path, limits: Limits) -> None:
        self._starting = "loading kernels" if is_compiled() else "compiling kernels"
        if not is_compiled():
            logger.info("compiling kernels for this processor: about half a minute, this once")
        self.database = Database(data)
        self._scratch = data / DRAFTS
        self._warm = asyncio.Event()
        self._dispatcher = Dispatcher(limits)
        self._catalog = threading.Lock()

    async def start(self) -> None:
        self._warming = asyncio.create_task(self._warm_up())

    async def _warm_up(self) -> None:
        try:
            await asyncio.to_thread(warm_up, self._scratch)
        except (OrthoplexError, OSError) as error:  # a full disk must not keep reads from starting
            logger.warning("kernels will be compiled as they are needed: %s", error)
        self._warm.set()
        logger.info("ready")

    async def stop(self) -> None:
        await self._warming
        await asyncio.to_thread(self.database.close)
        logger.info("stopped")

    def not_ready(self) -> str | None:
        return None if self._warm.is_set() else self._starting

    def wrap(self, app: ASGIApp) -> ASGIApp:
        return app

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
        return await self._dispatcher.in_pool(self._dispatcher.writers, create)

    async def drop(self, name: str) -> None:
        await self._dispatcher.in_pool(
            self._dispatcher.writers, self.database.delete_collection, name
        )

    async def describe_all(self) -> Json:
        described = await self._dispatcher.in_pool(
            self._dispatcher.readers, self.database.list_collections
        )
        return {
            "collections": list(map(asdict, described)),
            "unavailable": self.database.unavailable_collections(),
        }

    async def backup(self, name: str) -> AsyncGenerator[bytes, None]:
        await self._warm.wait()
        pieces = archive_of(self.database.collection(name)._ledger)
        while piece := await asyncio.to_thread(next, pieces, b""):
            yield piece

    async def restore(self, name: str, archive: AsyncIterator[bytes], replace: bool) -> Json:
        def restore(path: str) -> Json:
            return asdict(self.database.restore_collection(name, path, replace=replace).info())

        await self._warm.wait()
        # On disk first, so that no thread waits for a slow sender.
        with noticing_full_disk(), tempfile.NamedTemporaryFile(dir=self._scratch) as spool:
            async for piece in archive:
                await asyncio.to_thread(spool.write, piece)
            spool.flush()
            return await self._dispatcher.in_pool(self._dispatcher.chores, restore, spool.name)

    async def run(self, name: str, operation: Operation) -> Json:
        await self._warm.wait()
        return await self._dispatcher.run(self.database.collection(name), operation)
