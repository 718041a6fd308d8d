"""A segment: all the hash tables over one range of rows. It is built once and never changed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orthoplex_index.hashing.placement import RANK_BITS
from orthoplex_index.simd import as_int, get, handle, inline, kernel, prefetch, put, zeros

_AHEAD = 16


@dataclass(frozen=True, eq=False)
class Segment:
    start: int
    stop: int
    offsets: np.ndarray  # (tables, slots + 1) uint32: where in its table's entries a slot starts
    entries: np.ndarray  # (tables, points × spill) int32: rows, each slot's best score first
    longest_rows: np.ndarray  # int32: the longest vectors, longest first; kept for `dot` alone
    originals: np.ndarray  # int32: the oldest rows of the vectors that have many copies
    copy_bounds: np.ndarray  # int32: original i has copies[copy_bounds[i] : copy_bounds[i + 1]]
    copies: np.ndarray  # int32: the other rows, oldest first

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in vars(self).values() if isinstance(each, np.ndarray))


_ARRAYS = ("offsets", "entries", "longest_rows", "originals", "copy_bounds", "copies")
_SIZES = ("slots", "table_size", "longest_count", "original_count")

# A segment in the form that kernels take: a handle of each array, and their sizes.
SEGMENT_HANDLES = np.dtype([(name, np.int64) for name in _ARRAYS + _SIZES])
SegmentHandles = Any  # one such record, in a kernel's annotations


def segment_handles(segments: Sequence[Segment]) -> np.ndarray:
    """An array of SEGMENT_HANDLES. The caller keeps the segments alive."""
    described = [
        (
            *(handle(getattr(each, name)) for name in _ARRAYS),
            each.offsets.shape[1] - 1,
            each.entries.shape[1],
            len(each.longest_rows),
            len(each.originals),
        )
        for each in segments
    ]
    return np.array(described, SEGMENT_HANDLES)


def empty_tables(tables: int, buckets: int, entries: int) -> tuple[np.ndarray, np.ndarray]:
    """`offsets` and `entries` to be filled. In a small segment several buckets share a slot."""
    slots = min(buckets, 1 << entries.bit_length())
    return zeros((tables, slots + 1), np.uint32), zeros((tables, entries), np.int32)


@inline
def slot_of(bucket: int, slots: int) -> int:
    # The shift folds the first vertex into the low bits. With a slot for every bucket, it permutes.
    return (bucket ^ bucket >> 7) & (slots - 1)


@inline
def _starts_from_counts(counts: np.ndarray) -> None:
    running = 0
    for at in range(len(counts)):
        counts[at], running = running, running + counts[at]


@kernel
def _sort_table(
    keys: np.ndarray,
    rows: np.ndarray,
    ranks: np.ndarray,
    by_rank: np.ndarray,
    offsets: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Two stable counting sorts, by rank and then by slot, so that ties keep the order of rows."""
    slots, spill, rank_mask = len(offsets) - 1, keys.shape[1], len(ranks) - 1
    ends = offsets[1:]  # holds each slot's start, which advances to its end as the slot fills
    for at in range(keys.size):
        key = as_int(get(keys, at))
        slot = slot_of(key >> RANK_BITS, slots)
        put(ranks, key & rank_mask, get(ranks, key & rank_mask) + 1)
        put(ends, slot, get(ends, slot) + 1)
    _starts_from_counts(ranks)
    _starts_from_counts(ends)
    for point in range(len(rows)):
        for at in range(point * spill, (point + 1) * spill):
            key = as_int(get(keys, at))
            place = get(ranks, key & rank_mask)
            put(by_rank, place, slot_of(key >> RANK_BITS, slots) << 32 | get(rows, point))
            put(ranks, key & rank_mask, place + 1)
    for at in range(keys.size):
        prefetch(ends, get(by_rank, at + 2 * _AHEAD) >> 32)
        prefetch(entries, get(ends, get(by_rank, at + _AHEAD) >> 32))
        slot = get(by_rank, at) >> 32
        place = get(ends, slot)
        put(entries, place, get(by_rank, at) & 0xFFFFFFFF)
        put(ends, slot, place + 1)


def sort_tables(
    keys: np.ndarray, rows: np.ndarray, offsets: np.ndarray, entries: np.ndarray
) -> None:
    """Fill some tables from their keys, (tables, len(rows), spill) as `place` makes them."""
    by_rank = zeros(entries.shape[1] + 2 * _AHEAD, np.int64)
    for table in range(len(keys)):
        ranks = np.zeros(1 << RANK_BITS, np.int64)
        _sort_table(keys[table], rows, ranks, by_rank, offsets[table], entries[table])
