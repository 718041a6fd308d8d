"""A scan in pages, for a server. The cursor holds all its state, so any server can continue it."""

import base64
import struct
import time
import zlib
from typing import NamedTuple

import numpy as np
import orjson
from xxhash import xxh3_64_digest

from orthoplex_index.duplicates.scans import QUERIES_A_THREAD, Pace, Position, Scan
from orthoplex_index.duplicates.source import Criteria, Source
from orthoplex_index.errors import InvalidRequestError, shown
from orthoplex_index.metadata.documents import to_json
from orthoplex_index.results import PairsResult

_PACE = Pace(seconds=0.2, least_queries=4, most_queries=2 * QUERIES_A_THREAD, most_pairs=100_000)
_HEAD = struct.Struct("<qqq")
_DIGEST_BYTES = 8
_MAX_SERIAL = 2**62
_MAX_CLAIMED = 1 << 24  # which bounds what a cursor may decompress to


def pack_serials(serials: np.ndarray) -> bytes:
    """Rising serials as their gaps, a plane of bytes at a time, since the high planes are zeros."""
    if len(serials) > _MAX_CLAIMED:
        raise InvalidRequestError(
            f"over {_MAX_CLAIMED:,} duplicates lie ahead, which is more than a cursor holds; "
            "delete those found so far, and start again",
            "limit_exceeded",
        )
    gaps = np.diff(serials, prepend=0).astype("<i8")
    return zlib.compress(gaps.view(np.uint8).reshape(-1, 8).T.tobytes(), 1)


def unpack_serials(packed: bytes) -> np.ndarray:
    inflater = zlib.decompressobj()
    planes = np.frombuffer(inflater.decompress(packed, 8 * _MAX_CLAIMED + 1), np.uint8)
    serials = planes.reshape(8, -1).T.copy().view("<i8").ravel().cumsum()
    if not inflater.eof or (serials[1:] <= serials[:-1]).any():
        raise ValueError("these are not rising serials")
    return serials


def _cursor(position: Position, subject: bytes) -> str:
    """It starts with the number of points that remain, for the client's progress bar."""
    remaining = b"%d." % position.remaining
    body = _HEAD.pack(position.size, position.start, position.partner)
    body += pack_serials(position.claimed)
    digest = xxh3_64_digest(subject + remaining + body)
    return (remaining + base64.urlsafe_b64encode(digest + body)).decode()


def _position(cursor: str, subject: bytes) -> Position:
    try:
        remaining, dot, text = cursor.encode().partition(b".")
        raw = base64.b64decode(text, b"-_", validate=True)
        digest, body = raw[:_DIGEST_BYTES], raw[_DIGEST_BYTES:]
        if digest == xxh3_64_digest(subject + remaining + dot + body):
            size, start, partner = _HEAD.unpack_from(body)
            if size > 0 and 0 <= start < _MAX_SERIAL and -1 <= partner < _MAX_SERIAL:
                claimed = unpack_serials(body[_HEAD.size :])
                return Position(size, start, partner, int(remaining), claimed)
    except (ValueError, struct.error, zlib.error):
        pass
    raise InvalidRequestError(
        f"{shown(cursor)} is not a cursor that this route gave for this collection, radius and "
        "filter",
        "invalid_cursor",
    )


class Page(NamedTuple):
    steps: list[PairsResult]
    cursor: str | None


def next_page(
    kind: type[Scan],
    source: Source,
    criteria: Criteria,
    collection: str,
    cursor: str | None,
    most_pairs: int,
) -> Page:
    """At most `most_pairs` pairs, unless they are one group of duplicates."""
    filter = orjson.loads(to_json(criteria.filter or {}, "the filter", "invalid_filter"))
    subject = orjson.dumps(filter, option=orjson.OPT_SORT_KEYS)
    subject += f"{kind.name} {collection} {criteria.radius!r} ".encode()
    pace = _PACE._replace(most_pairs=min(most_pairs, _PACE.most_pairs))
    position = Position(pace.least_queries) if cursor is None else _position(cursor, subject)
    scan, deadline = kind(source, pace, position), time.monotonic() + pace.seconds
    steps, held = [], 0
    while True:
        steps.append(scan.step(pace.most_pairs - held))
        held += len(steps[-1].distances)
        if scan.is_finished:
            return Page(steps, None)
        # A step of one query may exceed its room, so it gets a page's first pairs.
        is_full = 2 * held > pace.most_pairs or (held and position.size == 1)
        if is_full or time.monotonic() > deadline:
            return Page(steps, _cursor(position, subject))
