"""The fingerprint table: a hash table from the bytes of a vector to the row that stores it.

It makes a point always its own nearest neighbour. Buckets cannot promise that, as a point may stand
behind the prefix in every one of them.
"""

import numpy as np

from orthoplex_index.points.vectors import Vectors, row_of
from orthoplex_index.simd import (
    LANES,
    as_int,
    get,
    inline,
    kernel,
    lane_numbers,
    load_first,
    prefetch,
    reinterpret,
    splat,
    total,
    zeros,
)

_MIXER = np.int32(-1640531535)  # 2³² over the golden ratio


@inline
def fingerprint(vector: np.ndarray, width: int) -> int:
    """31 bits, equal for equal vectors. A chance match costs one exact distance."""
    state = lane_numbers() + splat(np.int32(1))
    for at in range(0, width, LANES):
        state = (state ^ reinterpret(load_first(vector, at, width - at), np.int32)) * _MIXER
        state ^= state >> 15
    state = (state + lane_numbers()) * _MIXER
    return as_int(total((state ^ state >> 13) * _MIXER)) >> 1 & 0x7FFFFFFF


@kernel
def _fingerprint_rows(vectors: Vectors, rows: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(rows)):
        out[number] = fingerprint(row_of(vectors, rows[number]), vectors.width)


def fingerprints_of(vectors: Vectors, rows: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows), np.int64)
    _fingerprint_rows(vectors, rows, out)
    return out


@inline
def _slot_of(slots: np.ndarray, key: int) -> int:
    """A slot holds a fingerprint, then the latest row that has it plus one; or zero."""
    slot = key & len(slots) - 1
    while get(slots, slot) != 0 and get(slots, slot) >> 32 != key:
        slot = slot + 1 & len(slots) - 1
    return slot


@inline
def prefetch_fingerprint(slots: np.ndarray, key: int) -> None:
    prefetch(slots, key & len(slots) - 1)


@inline
def row_with(slots: np.ndarray, key: int) -> int:
    """A row, or -1. It may be dead, or newer than the caller's snapshot."""
    return (get(slots, _slot_of(slots, key)) & 0xFFFFFFFF) - 1


@kernel
def _enter(slots: np.ndarray, entries: np.ndarray) -> None:
    for number in range(len(entries)):
        prefetch_fingerprint(slots, entries[min(number + 16, len(entries) - 1)] >> 32)
        slots[_slot_of(slots, entries[number] >> 32)] = entries[number]


def empty_fingerprint_table() -> np.ndarray:
    return zeros(16, np.int64)


def with_fingerprints(slots: np.ndarray, vectors: Vectors, start: int, stop: int) -> np.ndarray:
    """`slots`, or a larger table, with those rows entered."""
    if 3 * stop > 2 * len(slots):
        held, slots = slots[slots != 0], zeros(1 << (3 * stop // 2).bit_length(), np.int64)
        _enter(slots, held)
    rows = np.arange(start, stop, dtype=np.int32)
    _enter(slots, fingerprints_of(vectors, rows) << 32 | rows + 1)
    return slots
