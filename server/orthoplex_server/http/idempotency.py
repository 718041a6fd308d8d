"""A cache of replies by request id, so that a write which is retried applies only once."""

import asyncio
import hashlib
from collections import OrderedDict
from collections.abc import Awaitable, Callable

from starlette.requests import Request
from starlette.responses import Response

_REQUEST_ID = "orthoplex-request-id"
_MAX_ENTRIES = 50_000  # about 300 bytes each
_MAX_REPLY_BYTES = 64 << 20  # in all; a reply that lists skipped points can be long


class IdempotencyCache:
    def __init__(self) -> None:
        self._running: dict[bytes, asyncio.Event] = {}
        self._replies: OrderedDict[bytes, tuple[bytes, int]] = OrderedDict()
        self._reply_bytes = 0

    async def run_once(
        self, request: Request, write: Callable[[], Awaitable[Response]]
    ) -> Response:
        """A retry waits for the first try and gets its reply. It runs only if that one failed."""
        if not (given := request.headers.get(_REQUEST_ID)):
            return await write()
        key = hashlib.sha256(
            ascii((given, request.method, request.scope["path"])).encode()
        ).digest()
        while (earlier := self._running.get(key)) is not None:
            await earlier.wait()
        if (known := self._replies.get(key)) is not None:
            return Response(*known, media_type="application/json")
        self._running[key] = asyncio.Event()
        try:
            reply = await write()
        finally:
            self._running.pop(key).set()
        # A copy, as orjson's buffer is larger than its content.
        self._replies[key] = memoryview(reply.body).tobytes(), reply.status_code
        self._reply_bytes += len(reply.body)
        while len(self._replies) > _MAX_ENTRIES or self._reply_bytes > _MAX_REPLY_BYTES:
            _, (oldest, _) = self._replies.popitem(last=False)
            self._reply_bytes -= len(oldest)
        return reply
