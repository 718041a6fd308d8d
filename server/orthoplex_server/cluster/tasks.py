"""The background tasks of a node or a router."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from orthoplex_index import InvalidRequestError, OrthoplexError
from orthoplex_server.cluster.broker import PASSING, Broker

logger = logging.getLogger("orthoplex")

_RETRY_SECONDS = 0.2


class Tasks:
    def __init__(self) -> None:
        self._running: list[asyncio.Task[None]] = []

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        """If it fails, the process ends: better that than a node which has stopped following."""

        async def guarded() -> None:
            try:
                await work
            except Exception as error:
                logger.error(
                    "cannot go on: %s", error, exc_info=not isinstance(error, OrthoplexError)
                )
                os._exit(1)

        self._running.append(asyncio.create_task(guarded()))

    def repeat(self, step: Callable[[], Awaitable[Any]], pause: float) -> None:
        async def forever() -> None:
            last = None
            while True:
                try:
                    await step()
                    last = None
                except InvalidRequestError:
                    raise
                except (*PASSING, OrthoplexError, OSError) as error:
                    if last != (last := str(error) or type(error).__name__):
                        logger.warning("trying again after: %s", last)
                    await asyncio.sleep(_RETRY_SECONDS)
                await asyncio.sleep(pause)

        self.start(forever())

    async def stop(self, broker: Broker) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
        with suppress(Exception):  # it may never have connected
            await asyncio.wait_for(broker.nats.close(), 2)
