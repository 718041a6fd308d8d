"""Reads request bodies within the limits, whether or not they say how long they are."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import numpy as np
import orjson
from pydantic import BaseModel, ValidationError
from starlette.requests import Request

from orthoplex_index import InvalidRequestError
from orthoplex_server.compression import GZIP_MAGIC, inflated, is_gzipped
from orthoplex_server.limits import Limits, flag, overloaded
from orthoplex_server.operations import Operation, Query
from orthoplex_server.problems import HttpError, refusal

Received = TypeVar("Received")

_SMALL_BODY = 64 << 10
_SILENCE_SECONDS = 60


async def _in_time(arrival: Awaitable[Received]) -> Received:
    try:
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await arrival
    except TimeoutError:
        raise HttpError(408, "timeout", "the body stopped arriving") from None


async def _at_most(pieces: AsyncIterator[bytes], most: int, too_large: str) -> AsyncIterator[bytes]:
    size = 0
    while (piece := await _in_time(anext(pieces, None))) is not None:
        if (size := size + len(piece)) > most:
            raise HttpError(413, "too_large", too_large)
        yield piece


async def bounded(request: Request, most: int, limit: str) -> AsyncIterator[bytes]:
    """The body's pieces. The limit holds for it as it is sent, and as it is once inflated."""
    too_large = f"the body is over the limit of {most:,} bytes ({flag(limit)})"
    if int(request.headers.get("content-length", 0)) > most:
        raise HttpError(413, "too_large", too_large)
    pieces = _at_most(request.stream(), most, too_large)
    if is_gzipped(request.headers):
        pieces = _at_most(inflated(pieces), most, f"once inflated, {too_large}")
    async for piece in pieces:
        yield piece


def _values_in(raw: bytes) -> int:
    codes = np.frombuffer(raw, np.uint8)  # ten times as fast as bytes.count; | 32 makes [ into {
    return int(np.count_nonzero(codes == ord(",")) + 4 * np.count_nonzero(codes | 32 == ord("{")))


def _validated(model: type[BaseModel], raw: bytes) -> BaseModel:
    # orjson reads floats thrice as fast, but would round a huge integer in what is to be stored.
    if model is Query:
        with suppress(ValueError):  # pydantic words the refusal
            return model.model_validate(orjson.loads(raw))
    return model.model_validate_json(raw)


class Bodies:
    """Keeps count of what the bodies in hand weigh, from their first byte until their replies."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._pending = 0
        self._parser = ThreadPoolExecutor(1, "orthoplex-parse")  # parsing holds the GIL anyway

    async def read(self, model: type[BaseModel], request: Request) -> tuple[BaseModel, int]:
        """The body, and its weight, which the caller must `release`."""
        limits, weight = self._limits, 0
        try:
            length = int(request.headers.get("content-length", 0))
            is_small = 0 < length <= min(_SMALL_BODY, limits.max_body_bytes)
            if is_small and not is_gzipped(request.headers):
                return self._parsed(model, await _in_time(request.body()), 0), 0
            pieces, values = [], 0
            async for piece in bounded(request, limits.max_body_bytes, "max_body_bytes"):
                # A value of two bytes takes about thirty once it is parsed.
                added = len(piece) + 30 * (found := _values_in(piece))
                if self._pending > weight and self._pending + added > limits.max_pending_bytes:
                    raise overloaded("too many large requests are in hand", "max_pending_bytes")
                self._pending, weight, values = (
                    self._pending + added,
                    weight + added,
                    values + found,
                )
                pieces.append(piece)
            loop, raw = asyncio.get_running_loop(), b"".join(pieces)
            pieces.clear()
            return await loop.run_in_executor(
                self._parser, self._parsed, model, raw, values
            ), weight
        except BaseException:
            self.release(weight)
            raise

    async def skip(self, request: Request) -> None:
        """Wait for the end of a body that has no use, as a request that is cut off is void."""
        async for _ in bounded(request, self._limits.max_body_bytes, "max_body_bytes"):
            pass

    def release(self, weight: int) -> None:
        self._pending -= weight

    def _parsed(self, model: type[BaseModel], raw: bytes, values: int) -> BaseModel:
        if values > (most := self._limits.max_json_values):
            detail = f"the body has over {most:,} values ({flag('max_json_values')}); try base64"
            raise HttpError(413, "too_large", detail)
        try:
            body = _validated(model, raw.removeprefix(b"\xef\xbb\xbf") or b"{}")
        except ValidationError as error:
            if raw.startswith(GZIP_MAGIC):
                detail = "the body is gzip, not JSON; send `Content-Encoding: gzip` with it"
                raise InvalidRequestError(detail, "invalid_json") from None
            raise refusal(error) from None
        if isinstance(body, Operation):
            body.check(self._limits)
        return body
