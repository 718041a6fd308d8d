"""Ids by row and rows by id, in a few flat arrays: about 30 bytes a point beside the id itself."""

import secrets
import threading
from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    as_int,
    by_reference,
    get,
    inline,
    kernel,
    kernel_with_gil,
    prefetch,
    put,
    with_room,
    zeros,
)

NO_ROW = -1
_SEPARATOR = 0xFF  # never a byte of UTF-8
_AHEAD = 32


class IdList(NamedTuple):
    data: np.ndarray  # uint8: the ids end to end
    bounds: np.ndarray  # (n + 1,) int64: id i is data[bounds[i] : bounds[i + 1]]


def id_list(lengths: np.ndarray, data: np.ndarray) -> IdList:
    return IdList(data, np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]))


def pack(ids: list[bytes]) -> IdList:
    lengths = np.fromiter(map(len, ids), np.int64, len(ids))
    return id_list(lengths, np.frombuffer(bytearray().join(ids), np.uint8))


@inline
def _same(ids: IdList, row: int, others: IdList, number: int) -> bool:
    ours, theirs = ids.bounds[row], others.bounds[number]
    length = ids.bounds[row + 1] - ours
    if length != others.bounds[number + 1] - theirs:
        return False
    differences = 0
    for at in range(length):
        differences |= get(ids.data, ours + at) ^ get(others.data, theirs + at)
    return differences == 0


@kernel
def _slot_of(ids: IdList, slots: np.ndarray, seed: int, wanted: IdList, number: int) -> int:
    """The slot that holds the id `wanted[number]`, or the free one where it would go."""
    state = np.uint64(seed)
    for at in range(wanted.bounds[number], wanted.bounds[number + 1]):
        state = (state ^ np.uint64(get(wanted.data, at))) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
    slot = as_int(state >> np.uint64(8)) & (len(slots) - 1)
    while True:
        row = slots[slot]
        if row == NO_ROW or _same(ids, row, wanted, number):
            return slot
        slot = (slot + 1) & (len(slots) - 1)


@kernel
def _enter(
    ids: IdList, slots: np.ndarray, seed: int, earlier: np.ndarray, start: int, stop: int
) -> None:
    for row in range(start, stop):
        slot = _slot_of(ids, slots, seed, ids, row)
        earlier[row] = slots[slot]
        slots[slot] = row


@kernel
def _find(ids: IdList, slots: np.ndarray, seed: int, wanted: IdList, out: np.ndarray) -> None:
    for number in range(len(out)):
        out[number] = slots[_slot_of(ids, slots, seed, wanted, number)]


@kernel_with_gil
def join_ids(
    data: np.ndarray, bounds: np.ndarray, rows: np.ndarray, separator: int, out: np.ndarray
) -> int:
    """Write the ids of `rows` with separators; return the bytes that takes, even if too many."""
    size = 0
    for number in range(len(rows)):
        if number % _AHEAD == 0:  # two rounds of cache misses for the lot, not two for each
            for row in rows[number : number + _AHEAD]:
                prefetch(bounds, row)
            for row in rows[number : number + _AHEAD]:
                prefetch(data, bounds[row])
        start, stop = bounds[rows[number]], bounds[rows[number] + 1]
        if size + stop - start < len(out):
            for at in range(stop - start):
                put(out, size + at, get(data, start + at))
            put(out, size + stop - start, separator)
        size += stop - start + 1
    return size


class IdTable:
    """Only grows, so every snapshot shares it and reads its own prefix of the rows."""

    def __init__(self) -> None:
        self._rows = 0
        self._ids = IdList(zeros(0, np.uint8), zeros(1, np.int64))
        self._slots = np.full(16, NO_ROW, np.int32)  # open addressing: an id's latest row
        self._earlier = zeros(0, np.int32)  # by row: the row that held the same id before it
        self._seed = secrets.randbits(63)  # so that nobody can choose ids that collide
        self._lock = threading.Lock()
        self._reference: IdList | None = None

    def reference(self) -> IdList:
        """The ids of all the rows so far, in the form that a kernel takes at least cost."""
        reference, ids = self._reference, self._ids
        if (
            reference is None
            or reference.data is not ids.data
            or reference.bounds is not ids.bounds
        ):
            reference = self._reference = by_reference(ids)
        return reference

    @property
    def nbytes(self) -> int:
        return int(self._ids.bounds[self._rows]) + 12 * self._rows + self._slots.nbytes

    def extend(self, new: IdList) -> None:
        with self._lock:
            start, stop = self._rows, self._rows + len(new.bounds) - 1
            used = int(self._ids.bounds[start])
            data = with_room(self._ids.data, used, used + len(new.data))
            data[used : used + len(new.data)] = new.data
            bounds = with_room(self._ids.bounds, start + 1, stop + 1)
            bounds[start + 1 : stop + 1] = new.bounds[1:] + used
            self._ids = IdList(data, bounds)
            self._earlier = with_room(self._earlier, start, stop)
            if 2 * stop > len(self._slots):
                self._slots = zeros(2 << stop.bit_length(), np.int32)
                self._slots[:] = NO_ROW
                start = 0
            _enter(self._ids, self._slots, self._seed, self._earlier, start, stop)
            self._rows = stop

    def latest_rows(self, wanted: IdList, before: int) -> np.ndarray:
        """For each id, the last row below `before` that holds it, or NO_ROW."""
        rows = np.empty(len(wanted.bounds) - 1, np.int32)
        with self._lock:
            _find(self._ids, self._slots, self._seed, wanted, rows)
            while (late := rows >= before).any():
                rows[late] = self._earlier[rows[late]]
        return rows

    def _joined(self, rows: np.ndarray, separator: int) -> memoryview:
        out = np.empty(40 * len(rows), np.uint8)
        while (size := join_ids(*self._ids, rows, separator, out)) > len(out):
            out = np.empty(size, np.uint8)
        return out.data[:size]

    def strings(self, rows: np.ndarray) -> list[str]:
        # NUL decodes much faster than the safe separator, and is seldom in an id.
        ids = str(self._joined(rows, 0), "utf-8").split("\0")
        ids.pop()
        return ids if len(ids) == len(rows) else list(map(bytes.decode, self.encoded(rows)))

    def encoded(self, rows: np.ndarray) -> list[bytes]:
        return bytes(self._joined(rows, _SEPARATOR)).split(bytes([_SEPARATOR]))[:-1]
