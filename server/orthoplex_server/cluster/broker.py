"""A cluster's handle on NATS: its connection, streams, key-value store and object store."""

import asyncio
import logging
import re
import ssl
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import nats
import orjson
from nats.js import api
from nats.js.errors import KeyWrongLastSequenceError, NotFoundError

from orthoplex_index import InvalidRequestError, UnavailableError
from orthoplex_server.cluster import timeouts
from orthoplex_server.cluster.connection import Connection, cause
from orthoplex_server.options import ClusterOptions

logger = logging.getLogger("orthoplex")

Result = TypeVar("Result")

RETRY_TIMEOUT_SECONDS = 20.0  # outlasts the election of a stream's leader
TRANSIENT_ERRORS = (nats.errors.Error, TimeoutError)
_HEADER_ROOM = 4096
_PIECE_BYTES = 1 << 20


class UncertainSwapError(UnavailableError):
    """Another value is there now, but ours may have been there before it."""


async def with_retries(
    what: str, attempt: Callable[[], Awaitable[Result]], seconds: float = RETRY_TIMEOUT_SECONDS
) -> Result:
    deadline = asyncio.get_running_loop().time() + timeouts.capped(seconds)
    while True:
        try:
            return await attempt()
        except TRANSIENT_ERRORS as error:
            if asyncio.get_running_loop().time() > deadline:
                raise UnavailableError(
                    f"NATS could not {what}: {cause(error)}", "broker_unavailable"
                ) from error
            await asyncio.sleep(0.1)


def _tls(options: ClusterOptions) -> ssl.SSLContext | None:
    if not (options.nats_ca or options.nats_cert or "tls://" in options.nats_url):
        return None
    try:
        context = ssl.create_default_context(cafile=options.nats_ca)
        if options.nats_cert:
            context.load_cert_chain(options.nats_cert, options.nats_key)
    except OSError as error:
        raise InvalidRequestError(
            f"cannot use --nats-ca, --nats-cert or --nats-key: {error}"
        ) from None
    return context


class Broker:
    def __init__(self, options: ClusterOptions) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_]{1,32}", options.cluster):
            raise InvalidRequestError("--cluster must be 1 to 32 of A-Z a-z 0-9 _")
        self._options, self._tls = options, _tls(options)
        self.name, self.shards = options.cluster, options.shards
        self.nats = Connection()
        self.js = self.nats.jetstream(timeout=2)

    def stream(self, shard: int) -> str:
        return f"{self.name}-log-{shard}"

    def subject(self, kind: str, shard: int) -> str:
        return f"{self.name}.{kind}.{shard}"

    @property
    def reconnections(self) -> int:
        return self.nats.stats["reconnects"]

    @property
    def piece_bytes(self) -> int:
        return min(self.nats.max_payload, _PIECE_BYTES) - _HEADER_ROOM

    def pieces(self, body: bytes) -> list[bytes]:
        return [
            body[at : at + self.piece_bytes] for at in range(0, len(body) or 1, self.piece_bytes)
        ]

    async def connect(self) -> None:
        """Waits for NATS for as long as it takes, and makes what is not there yet."""

        async def report(error: Exception) -> None:
            logger.warning("NATS: %s", cause(error))

        options = self._options
        await self.nats.connect(
            options.nats_url.split(","),
            error_cb=report,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.3,  # type: ignore[arg-type]
            pending_size=0,  # or a write that was given up on could land after a long outage
            ping_interval=2,
            max_outstanding_pings=3,
            tls=self._tls,
            user=options.nats_user,
            password=options.nats_password,
            token=options.nats_token,
            user_credentials=options.nats_creds and str(options.nats_creds),
        )
        while True:
            try:
                return await with_retries("make the cluster's streams", self._prepare)
            except UnavailableError as error:
                logger.warning("%s", error.detail)

    async def _prepare(self) -> None:
        copies = self._options.nats_replicas
        self._values = await self.js.create_key_value(
            bucket=f"{self.name}-catalog", replicas=copies, direct=False
        )
        with suppress(KeyWrongLastSequenceError):
            await self._values.create(
                "cluster", orjson.dumps({"shards": self.shards, "id": uuid.uuid4().hex})
            )
        made = (await self.read("cluster"))[0]
        self.log_id: str = made["id"]  # tells these logs from any others of the same name
        if (made_with := made["shards"]) != self.shards:
            raise InvalidRequestError(
                f"the cluster {self.name!r} was made with --shards {made_with}, which is fixed"
            )
        self.objects = await self.js.create_object_store(f"{self.name}-snapshots", replicas=copies)
        for shard in range(self.shards):
            log = self.subject("log", shard)
            await self.js.add_stream(
                name=self.stream(shard),
                subjects=[log],
                num_replicas=copies,
                allow_direct=True,
                duplicate_window=6 * RETRY_TIMEOUT_SECONDS,
                republish=api.RePublish(
                    src=log, dest=self.subject("grew", shard), headers_only=True
                ),
            )

    async def log_state(self, shard: int) -> api.StreamState:
        return (await self.js.stream_info(self.stream(shard))).state

    async def version(self, stream: str) -> tuple[int, ...]:
        """Differs whenever the stream may hold something else, as after a restore of NATS."""
        state = (await self.js.stream_info(stream)).state
        return self.reconnections, state.last_seq, state.bytes

    async def read(self, key: str) -> tuple[Any, int]:
        """From the catalog's leader: a value or None, and its revision for `compare_and_swap`."""

        async def attempt() -> tuple[Any, int]:
            try:
                found = await self.js.get_last_msg(
                    f"KV_{self.name}-catalog", f"$KV.{self.name}-catalog.{key}"
                )
            except NotFoundError:
                return None, 0
            return orjson.loads(found.data or b"null"), found.seq or 0

        return await with_retries("read the catalog", attempt)

    async def compare_and_swap(self, key: str, value: Any, revision: int) -> bool:
        """Write the key, unless it has changed since that revision."""
        tries = 0

        async def attempt() -> bool:
            nonlocal tries
            tries += 1
            with suppress(KeyWrongLastSequenceError):
                await self._values.update(key, orjson.dumps(value), revision)
                return True
            return False

        # Our own first try may have landed.
        if await with_retries("write the catalog", attempt) or (await self.read(key))[0] == value:
            return True
        if tries > 1:
            raise UncertainSwapError("the change may have applied, and another has followed it")
        return False

    async def purge(self, key: str) -> None:
        """Remove a key that is never used again, leaving no marker."""
        bucket = f"{self.name}-catalog"
        purge = partial(self.js.purge_stream, f"KV_{bucket}", subject=f"$KV.{bucket}.{key}")
        await with_retries("write the catalog", purge)

    async def keys(self, prefix: str) -> list[str]:
        start = f"$KV.{self.name}-catalog.{prefix}."
        info = await with_retries(
            "list the catalog", partial(self.js.stream_info, f"KV_{self.name}-catalog", start + "*")
        )
        return sorted(each.removeprefix(start) for each in info.state.subjects or ())
