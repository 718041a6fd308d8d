"""The background tasks of a node or a router."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

from orthoplex_index import InvalidRequestError, OrthoplexError
from orthoplex_server.cluster.broker import TRANSIENT_ERRORS, Broker
from orthoplex_server.cluster.connection import cause

logger = logging.getLogger("orthoplex")

_RETRY_SECONDS = 0.2


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Again and again until they end, because nats-py swallows a cancellation while it sends."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=_RETRY_SECONDS)


class Tasks:
    """A supervisor: it retries transient errors, and ends the process on any other."""

    def __init__(self) -> None:
        self._running: list[asyncio.Task[None]] = []
        self._is_stopping = False

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        """If it fails, the process ends: better that than a node which has stopped following."""

        async def guarded() -> None:
            try:
                await work
            except (Exception, asyncio.CancelledError) as error:
                if self._is_stopping and isinstance(error, asyncio.CancelledError):
                    raise
                logger.error(
                    "cannot go on: %s", cause(error), exc_info=not isinstance(error, OrthoplexError)
                )
                os._exit(1)

        self._running.append(asyncio.create_task(guarded()))

    def repeat(self, step: Callable[[], Awaitable[Any]], pause: float) -> None:
        async def forever() -> None:
            last = None
            while not self._is_stopping:
                try:
                    await step()
                    last = None
                except InvalidRequestError:
                    raise
                except (*TRANSIENT_ERRORS, OrthoplexError, OSError) as error:
                    if last != (last := cause(error)):
                        logger.warning("trying again after: %s", last)
                    await asyncio.sleep(_RETRY_SECONDS)
                await asyncio.sleep(pause)

        self.start(forever())

    async def stop(self, broker: Broker) -> None:
        self._is_stopping = True
        await cancel(*self._running)
        with suppress(Exception):  # it may never have connected
            await asyncio.wait_for(broker.nats.close(), 2)
