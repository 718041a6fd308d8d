"""Batching: the split of a large call into several requests, and its progress bar."""

import sys
from collections.abc import Iterable, Iterator

from orthoplex_client.errors import InvalidRequestError

BYTES = 1 << 20  # larger requests are no faster, and hold up other users' queries for longer
ITEMS = 2000
_BAR = 30


def joined(items: Iterable[bytes], size: int | None = None) -> Iterator[tuple[int, bytes]]:
    """The items as one or more JSON arrays, with their lengths: `size` each, or as many as fit."""
    if size is not None and (isinstance(size, bool) or not hasattr(size, "__index__") or size < 1):
        raise InvalidRequestError(f"batch_size must be an integer of at least 1, got {size!r}")
    batch: list[bytes] = []
    held = 0
    for item in items:
        if len(batch) == size or (size is None and (len(batch) == ITEMS or held >= BYTES)):
            yield len(batch), b"[%s]" % b",".join(batch)
            batch, held = [], 0
        batch.append(item)
        held += len(item)
    yield len(batch), b"[%s]" % b",".join(batch)


def vectors_a_request(dim: int) -> int:
    return min(ITEMS, BYTES // (4 * dim))


def show_progress(done: int, total: int) -> None:
    filled = _BAR * done // total if total else _BAR
    end = "\n" if done == total else ""
    print(
        f"\r[{'#' * filled:<{_BAR}}] {done:,}/{total:,} points",
        end=end,
        file=sys.stderr,
        flush=True,
    )
