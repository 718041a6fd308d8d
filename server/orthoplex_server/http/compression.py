"""Streaming decompression of gzipped request bodies."""

import asyncio
import zlib
from collections.abc import AsyncIterator

from starlette.datastructures import Headers

from orthoplex_index.errors import shown
from orthoplex_server.api.errors import HttpError

GZIP_MAGIC = b"\x1f\x8b"

_GZIP = 16 + zlib.MAX_WBITS
_NO_CODING = ("", "identity", "chunked", "utf-8", "utf8")  # some clients name their charset here
_STEP_BYTES = 128 << 10  # inflated between two turns of the event loop


def is_gzipped(headers: Headers) -> bool:
    """Any other coding is refused."""
    named = b",".join(
        value for name, value in headers.raw if name in (b"content-encoding", b"transfer-encoding")
    )
    if not named:
        return False
    listed = (each.strip() for each in named.decode("latin-1").lower().split(","))
    codings = ", ".join(each for each in listed if each not in _NO_CODING)
    if codings not in ("", "gzip", "x-gzip"):
        detail = f"the body is encoded as {shown(codings)}; send it plain, or with gzip"
        raise HttpError(415, "unsupported_media_type", detail)
    return bool(codings)


async def inflated(pieces: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """In small pieces, however far the input expands. It may hold several gzip members."""
    member = None
    async for piece in pieces:
        while piece:
            if member is None or member.eof:
                member = zlib.decompressobj(_GZIP)
            try:
                plain = member.decompress(piece, _STEP_BYTES)
            except zlib.error as error:
                raise HttpError(400, "invalid_request", f"the body is not gzip: {error}") from None
            if plain:
                yield plain
            if piece := member.unused_data if member.eof else member.unconsumed_tail:
                await asyncio.sleep(0)
    if member is not None and not member.eof:
        raise HttpError(400, "incomplete_body", "the body ends in the middle of its gzip stream")
