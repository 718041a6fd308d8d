"""Kept-alive connections from the standard library, for the sync client's plain calls.

httpx takes about twice as long over a call as the server does. It still carries files, the async
client, and whatever must go through a proxy.
"""

import http.client
import select
import ssl
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import httpx


def is_direct(url: httpx.URL) -> bool:
    proxies = urllib.request.getproxies()
    is_proxied = url.scheme in proxies or "all" in proxies
    return not url.userinfo and (not is_proxied or bool(urllib.request.proxy_bypass(url.host)))


def _has_hung_up(connection: http.client.HTTPConnection) -> bool:
    """Whether the server has closed an idle connection, which is readable for no other reason."""
    if not hasattr(select, "poll"):
        return bool(select.select([connection.sock], [], [], 0)[0])
    waiting = select.poll()
    waiting.register(connection.sock, select.POLLIN)
    return bool(waiting.poll(0))


class _Plain(http.client.HTTPConnection):
    """A connection that sends a request in one piece, so that the server wakes only once."""

    _pieces: list[bytes]

    def send(self, data: Any) -> None:
        self._pieces.append(data)

    def submit(
        self, method: str, path: str, body: bytes | None, headers: Mapping[str, str]
    ) -> None:
        self._pieces = []
        self.request(method, path, body, headers)
        pieces, self._pieces = self._pieces, []
        self.sock.sendall(b"".join(pieces))


class _Secure(_Plain, http.client.HTTPSConnection):
    pass


class Connections:
    """A thread-safe pool of connections. Failures are raised as httpx would raise them."""

    def __init__(self, url: httpx.URL, tls: ssl.SSLContext) -> None:
        self._host, self._prefix = url.raw_host.decode(), url.raw_path.decode().rstrip("/")
        self._context = tls if url.scheme == "https" else None
        self._port = url.port or (443 if self._context else 80)
        self._idle: list[_Plain] = []

    def _take(self, timeout: float | None) -> _Plain:
        with suppress(IndexError):
            while True:
                connection = self._idle.pop()
                if not _has_hung_up(connection):
                    return connection
                connection.close()
        if self._context is None:
            connection = _Plain(self._host, self._port, timeout)
        else:
            connection = _Secure(self._host, self._port, timeout=timeout, context=self._context)
        try:
            connection.connect()
        except OSError as error:
            connection.close()
            kind = httpx.ConnectTimeout if isinstance(error, TimeoutError) else httpx.ConnectError
            raise kind(str(error)) from error
        return connection

    def send(
        self,
        method: str,
        path: str,
        body: bytes | None,
        headers: Mapping[str, str],
        timeout: float | None,
        patient: bool,
    ) -> tuple[bytes | httpx.Response, Any]:
        """The body of a success, or else the whole reply; and the headers."""
        connection = None
        try:
            connection = self._take(timeout)
            if connection.sock.gettimeout() != (wanted := None if patient else timeout):
                connection.sock.settimeout(wanted)
            with suppress(BrokenPipeError, ConnectionResetError):  # a refusal may come early
                connection.submit(method, self._prefix + path, body, headers)
            reply = connection.getresponse()
            content = reply.read()
            if reply.status < 300 and not content:  # http.client accepts truncated headers
                raise http.client.IncompleteRead(content)
        except BaseException as error:
            if connection is not None:
                connection.close()
            if not isinstance(error, OSError | http.client.HTTPException):
                raise
            kind = httpx.TimeoutException if isinstance(error, TimeoutError) else httpx.NetworkError
            raise kind(str(error)) from error
        if connection.sock is not None:
            self._idle.append(connection)
        if 200 <= reply.status < 300:
            return content, reply.headers
        return httpx.Response(
            reply.status, headers=reply.getheaders(), content=content
        ), reply.headers

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
