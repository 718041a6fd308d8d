"""A column: the index of one metadata field, as a few runs that get longer with age.

A look-up finds spans of keys by binary search, and so costs what it matches, not what is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from orthoplex_index.metadata.filters import Scalar
from orthoplex_index.metadata.keys import (
    END,
    NUMBER,
    NUMBER_BYTES,
    Interval,
    stream_of,
    stream_of_keys,
)
from orthoplex_index.metadata.runs import Run, compare, merged, ordinals_of
from orthoplex_index.simd import (
    FixedSignature,
    as_int,
    block,
    get,
    handle,
    inline,
    kernel_with_gil,
    put,
)

_MERGE_RATIO = 3

# A run in the form that kernels take: a handle of each array, then its sizes.
_ARRAYS = ("keys", "key_bounds", "rows", "row_bounds", "ordinals")
_HANDLES = np.dtype([(name, np.int64) for name in (*_ARRAYS, "start", "stop", "key_count")])
RunHandles = Any  # one such record, in a kernel's annotations


@inline
def _key_end(stream: np.ndarray, start: int) -> tuple[int, int]:
    """Where the key that starts there ends, and where the next one starts."""
    if get(stream, start) == NUMBER:
        return start + NUMBER_BYTES, start + NUMBER_BYTES
    stop = start
    while get(stream, stop) != END:
        stop += 1
    return stop, stop + 1


@inline
def _order(run: RunHandles, key: int, stream: np.ndarray, start: int, stop: int) -> int:
    keys, bounds = block(run.keys, np.uint8), block(run.key_bounds, np.int64)
    return compare(keys, get(bounds, key), get(bounds, key + 1), stream, start, stop)


@inline
def _place(run: RunHandles, stream: np.ndarray, start: int, stop: int, is_after: bool) -> int:
    """How many of the run's keys come before that one; with `is_after`, or equal it."""
    low, high = 0, as_int(run.key_count)
    while low < high:  # by arithmetic, as a branch here would be mispredicted half the time
        middle = (low + high) // 2
        is_before = as_int(_order(run, middle, stream, start, stop) < is_after)
        low, high = low + is_before * (middle + 1 - low), middle + is_before * (high - middle)
    return low


@inline
def _set_span(run: RunHandles, low: int, high: int, span: np.ndarray) -> int:
    span[0], span[1], bounds = low, max(low, high), block(run.row_bounds, np.int64)
    return get(bounds, max(low, high)) - get(bounds, low)


@kernel_with_gil
def _locate_keys(runs: np.ndarray, stream: np.ndarray, spans: np.ndarray) -> int:
    entries = 0
    for number in range(len(runs)):
        run, start = runs[number], 0
        for span in spans[number]:
            stop, following = _key_end(stream, start)
            low = _place(run, stream, start, stop, False)
            is_there = low < run.key_count and _order(run, low, stream, start, stop) == 0
            entries += _set_span(run, low, low + is_there, span)
            start = following
    return entries


@kernel_with_gil
def _locate_interval(
    runs: np.ndarray, stream: np.ndarray, low_is_after: bool, high_is_after: bool, spans: np.ndarray
) -> int:
    entries, (low_end, high_start) = 0, _key_end(stream, 0)
    high_end, _ = _key_end(stream, high_start)
    for number in range(len(runs)):
        low = _place(runs[number], stream, 0, low_end, low_is_after)
        high = _place(runs[number], stream, high_start, high_end, high_is_after)
        entries += _set_span(runs[number], low, high, spans[number, 0])
    return entries


@kernel_with_gil
def _collect(
    runs: np.ndarray, spans: np.ndarray, allowed: np.ndarray, bitmap: np.ndarray, out: np.ndarray
) -> tuple[int, bool]:
    count, previous, is_listed = 0, -1, len(out) > 0
    for number in range(len(runs)):
        run = runs[number]
        rows, bounds = block(run.rows, np.int32), block(run.row_bounds, np.int64)
        for span in spans[number]:
            for at in range(get(bounds, span[0]), get(bounds, span[1])):
                row = as_int(get(rows, at))
                if row >> 3 >= len(allowed):  # newer than the caller's snapshot
                    continue
                held = as_int(get(bitmap, row >> 3))
                new = as_int(get(allowed, row >> 3)) & ~held & 1 << (row & 7)
                put(bitmap, row >> 3, held | new)
                if is_listed:
                    put(out, count, row)
                    is_listed, previous = row >= previous, row
                count += new > 0
    return count, is_listed


@kernel_with_gil
def _keep(
    runs: np.ndarray, spans: np.ndarray, rows: np.ndarray, bitmap: np.ndarray, out: np.ndarray
) -> int:
    count = number = 0
    for row in rows:
        while row >= runs[number].stop:
            number += 1
        ordinal = get(block(runs[number].ordinals, np.int32), row - runs[number].start)
        is_match = False
        for span in spans[number]:
            is_match |= (span[0] <= ordinal) & (ordinal < span[1])
        put(bitmap, row >> 3, as_int(get(bitmap, row >> 3)) | as_int(is_match) << (row & 7))
        put(out, count, row)
        count += is_match
    return count


_fixed_locate_keys = FixedSignature(_locate_keys)
_fixed_locate_interval = FixedSignature(_locate_interval)
_fixed_collect, _fixed_keep = FixedSignature(_collect), FixedSignature(_keep)


@dataclass(frozen=True, eq=False)
class Column:
    """Immutable. It may cover more rows than the snapshot that uses it."""

    runs: tuple[Run, ...] = ()
    ordinals: tuple[np.ndarray | None, ...] = ()  # of each run

    @property
    def stop(self) -> int:
        return self.runs[-1].stop if self.runs else 0

    @property
    def nbytes(self) -> int:
        arrays = [*(array for run in self.runs for array in run[2:]), *self.ordinals]
        return sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))

    @cached_property
    def is_single_valued(self) -> bool:
        return all(each is not None for each in self.ordinals)

    @cached_property
    def handles(self) -> np.ndarray:
        described = [
            (
                *map(handle, (run.keys, run.key_bounds, run.rows, run.row_bounds)),
                0 if ordinals is None else handle(ordinals),
                run.start,
                run.stop,
                len(run.key_bounds) - 1,
            )
            for run, ordinals in zip(self.runs, self.ordinals, strict=True)
        ]
        return np.array(described, _HANDLES)

    def extended(self, run: Run) -> "Column":
        """With the run of the next rows, merged with the runs that are not much longer."""
        kept = len(self.runs)
        while kept and run.start - self.runs[kept - 1].start <= _MERGE_RATIO * (
            run.stop - run.start
        ):
            kept -= 1
            run = merged(self.runs[kept], run)
        return Column((*self.runs[:kept], run), (*self.ordinals[:kept], ordinals_of(run)))

    def equal_to_any(self, values: Sequence[Scalar]) -> "Postings":
        spans = np.empty((len(self.runs), len(values), 2), np.int32)
        return Postings(self, spans, _fixed_locate_keys(self.handles, stream_of(values), spans))

    def within(self, interval: Interval) -> "Postings":
        (low, low_is_after), (high, high_is_after) = interval
        spans, stream = np.empty((len(self.runs), 1, 2), np.int32), stream_of_keys((low, high))
        entries = _fixed_locate_interval(self.handles, stream, low_is_after, high_is_after, spans)
        return Postings(self, spans, entries)


class Postings(NamedTuple):
    """The rows that have some keys. Both methods set the bits of the rows that they find."""

    column: Column
    spans: np.ndarray  # (runs, any, 2) int32: of the numbers of those keys
    entries: int  # the rows, counting dead ones and repeats

    def collect(self, allowed: np.ndarray, bitmap: np.ndarray) -> tuple[int, np.ndarray | None]:
        """Those in the bitmap `allowed`: their count, and a list if they are few and in order."""
        out = np.empty(self.entries if self.entries <= len(allowed) + 4096 else 0, np.int32)
        count, is_listed = _fixed_collect(self.column.handles, self.spans, allowed, bitmap, out)
        return count, out[:count] if is_listed else None

    def keep(self, rows: np.ndarray, bitmap: np.ndarray) -> np.ndarray:
        """Those among some rising rows. The column must be single-valued."""
        out = np.empty(len(rows), np.int32)
        return out[: _fixed_keep(self.column.handles, self.spans, rows, bitmap, out)]
