"""A client's connection pools: one for each process, and one for each event loop.

Two processes that share a socket read each other's replies, and an asyncio socket works only in
the loop that opened it. Connections that came through a fork are never used or shut down.
"""

import asyncio
import os
import ssl
from collections.abc import AsyncGenerator
from typing import NamedTuple

import httpx

from orthoplex_client.direct import Connections, is_direct
from orthoplex_client.errors import UnavailableError


class _Pools:
    def __init__(self, url: httpx.URL, verify: ssl.SSLContext | bool) -> None:
        self._url, self._tls = url, httpx.create_ssl_context(verify=verify)
        self._is_closed = False

    def _check_open(self) -> None:
        if self._is_closed:
            raise UnavailableError("the client is closed", "closed")


class ProcessPool(NamedTuple):
    pid: int
    http: httpx.Client
    direct: Connections | None


class SyncPools(_Pools):
    def __init__(self, url: httpx.URL, verify: ssl.SSLContext | bool) -> None:
        super().__init__(url, verify)
        self._pool = self._new_pool()

    def _new_pool(self) -> ProcessPool:
        direct = Connections(self._url, self._tls) if is_direct(self._url) else None
        return ProcessPool(os.getpid(), httpx.Client(verify=self._tls), direct)

    def current(self) -> ProcessPool:
        self._check_open()
        if self._pool.pid != os.getpid():
            self._pool = self._new_pool()
        return self._pool

    def close(self) -> None:
        self._is_closed = True
        if self._pool.pid == os.getpid():
            self._pool.http.close()
            if self._pool.direct is not None:
                self._pool.direct.close()


class _LoopPool(NamedTuple):
    http: httpx.AsyncClient
    closer: AsyncGenerator[None, None]


async def _closer(http: httpx.AsyncClient) -> AsyncGenerator[None, None]:
    """A loop closes a generator that is dropped, and `asyncio.run` closes the rest as it ends.

    So the connections are closed in their own loop, while it still runs.
    """
    try:
        yield
    finally:
        await http.aclose()


class AsyncPools(_Pools):
    def __init__(self, url: httpx.URL, verify: ssl.SSLContext | bool) -> None:
        super().__init__(url, verify)
        self._pools: dict[tuple[int, asyncio.AbstractEventLoop], _LoopPool] = {}

    async def current(self) -> httpx.AsyncClient:
        self._check_open()
        owner = os.getpid(), asyncio.get_running_loop()
        if (pool := self._pools.get(owner)) is None or pool.http.is_closed:
            for pid, loop in self._pools.copy():  # loops in other threads may add theirs
                if loop.is_closed():
                    self._pools.pop((pid, loop), None)
            http = httpx.AsyncClient(verify=self._tls)
            pool = self._pools[owner] = _LoopPool(http, _closer(http))
            await anext(pool.closer)
        return pool.http

    async def close(self) -> None:
        self._is_closed = True
        pools, self._pools = self._pools, {}
        if (pool := pools.get((os.getpid(), asyncio.get_running_loop()))) is not None:
            await pool.closer.aclose()
