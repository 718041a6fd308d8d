"""Gathering: from the probed buckets to the candidates, which are their rows, each listed once.

Memory latency is the cost here. So the work is cut into loops over flat lists (probes, then cache
lines, then entries), where every miss is prefetched and no branch depends on a bucket's size.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import BUCKET_BITS
from orthoplex_index.simd import (
    LANES,
    append_values,
    as_int,
    block,
    get,
    get8,
    inline,
    kernel,
    lane_numbers,
    load16,
    mask_bits,
    maximum,
    minimum,
    prefetch,
    put,
    select,
    splat,
    store,
    store_where,
    zeros,
)
from orthoplex_index.tables.segment import SegmentHandles, slot_of

WHOLE_BUCKET = 2**31 - 1
MAX_COLLISIONS = 2
_PROBES_AHEAD = 32
_LINES_AHEAD = 48
_LINES = 4096
_PENDING = 256

# [base, counter]: one collision more. A look-up, as LLVM would turn comparisons into branches.
_BASES = np.arange(256)[:, None]
_INCREMENTED = (np.clip(np.arange(256), _BASES, _BASES + MAX_COLLISIONS) + 1).astype(np.uint8)


class GatherOptions(NamedTuple):
    """How the probed buckets are read."""

    prefix: int  # the most entries taken from a bucket
    collisions: int  # the probed buckets that must hold a row before it is a candidate
    longest_rows: int  # how many of each segment's longest vectors are candidates regardless
    budget: int = 0  # the entries after which worse probes are dropped; 0 keeps them all


class GatherBuffers(NamedTuple):
    counters: np.ndarray  # uint8 by row: a base plus its collisions; the last element is the base
    lines: np.ndarray  # int32: the cache lines of entries that are to be read
    first_lanes: np.ndarray  # int32: for each line, the first entry to take
    end_lanes: np.ndarray  # int32: and the one after the last
    pending: np.ndarray  # int32: entries that wait to be counted, after one vector of slack
    counted_before: np.ndarray  # uint8: their counters before that


def gather_buffers(rows: int) -> GatherBuffers:
    lines, first_lanes, end_lanes = zeros((3, _LINES + _LINES_AHEAD + LANES), np.int32)
    return GatherBuffers(
        zeros(rows + 2, np.uint8),
        lines,
        first_lanes,
        end_lanes,
        zeros(_PENDING + 3 * LANES, np.int32),
        zeros(_PENDING + 5 * LANES, np.uint8),
    )


@kernel
def reset_counters(buffers: GatherBuffers) -> None:
    """Forget all that was gathered, by raising the base. One query in sixty clears the counters."""
    counters = buffers.counters
    base = counters[-1] + MAX_COLLISIONS + 2
    if base > 255 - MAX_COLLISIONS - 2:
        for row in range(len(counters)):
            put(counters, row, 0)
        base = 0
    counters[-1] = base


@inline
def is_gathered(buffers: GatherBuffers, collisions: int, row: int) -> bool:
    """Whether the row has had that many collisions since the counters were reset."""
    return get(buffers.counters, row) >= buffers.counters[-1] + collisions


@inline
def mark_gathered(buffers: GatherBuffers, row: int) -> None:
    put(buffers.counters, row, buffers.counters[-1] + MAX_COLLISIONS)


@inline
def _count_collisions(
    buffers: GatherBuffers, held: int, collisions: int, out: np.ndarray, count: int
) -> int:
    """Count a collision for each pending row, and append those that so reach `collisions`.

    Many cloud machines let no load pass a store whose address is not known yet. So rows are
    loaded eight at a time, ahead of their stores, and no address waits for a counter.
    """
    counters, pending, previous = buffers.counters, buffers.pending[LANES:], buffers.counted_before
    base = as_int(counters[-1])
    store(pending, held, splat(np.int32(len(counters) - 2)))  # a row that does not exist
    if collisions == 1:
        for at in range(0, held, 8):
            for offset, row in enumerate(get8(pending, at)):
                put(previous, at + offset, get(counters, row))
                put(counters, row, base + 1)
    else:
        incremented = _INCREMENTED[base]
        for at in range(0, held, 8):
            for offset, row in enumerate(get8(pending, at)):
                counter = get(counters, row)
                put(previous, at + offset, counter)
                put(counters, row, get(incremented, counter))
    store(previous, held, splat(np.uint8(255)))
    for at in range(0, held, LANES):
        before = maximum(load16(previous, at), base)
        count = append_values(out, count, mask_bits(before == base + collisions - 1), pending, at)
    return count


@kernel
def _read_lines(
    entries: np.ndarray,
    listed: int,
    collisions: int,
    buffers: GatherBuffers,
    out: np.ndarray,
    count: int,
) -> int:
    lines, firsts, ends = buffers.lines, buffers.first_lanes, buffers.end_lanes
    for number in range(min(_LINES_AHEAD, listed)):
        prefetch(entries, get(lines, number) * LANES)
    held = 0
    for number in range(listed):
        prefetch(entries, get(lines, min(number + _LINES_AHEAD, listed - 1)) * LANES)
        first, line = get(firsts, number), load16(entries, get(lines, number) * LANES)
        store_where(buffers.pending, LANES + held - first, line, lane_numbers() >= first)
        held += get(ends, number) - first
        if held >= _PENDING or number == listed - 1:
            count, held = _count_collisions(buffers, held, collisions, out, count), 0
    return count


@inline
def slot_position(probe: int, slots: int) -> int:
    return (probe >> BUCKET_BITS) * (slots + 1) + slot_of(probe & ((1 << BUCKET_BITS) - 1), slots)


@inline
def _gather_segment(
    segment: SegmentHandles,
    probes: np.ndarray,
    options: GatherOptions,
    buffers: GatherBuffers,
    out: np.ndarray,
    count: int,
) -> tuple[int, int]:
    offsets, slots = block(segment.offsets, np.uint32), segment.slots
    entries, table_size = block(segment.entries, np.int32), segment.table_size
    for number in range(min(_PROBES_AHEAD, len(probes))):
        prefetch(offsets, slot_position(get(probes, number), slots))
    listed = read = 0
    for number in range(len(probes)):
        ahead = get(probes, min(number + _PROBES_AHEAD, len(probes) - 1))
        prefetch(offsets, slot_position(ahead, slots))
        at = slot_position(get(probes, number), slots)
        size = min(as_int(get(offsets, at + 1) - get(offsets, at)), options.prefix)
        start = (get(probes, number) >> BUCKET_BITS) * table_size + get(offsets, at)
        read += size
        while size > 0:  # once, for a bucket of up to sixteen lines
            first = start & LANES - 1
            taken = min(size, LANES * LANES - first)
            store(buffers.lines, listed, lane_numbers() + (start >> 4))
            store(buffers.first_lanes, listed, maximum(first - lane_numbers() * LANES, 0))
            store(buffers.end_lanes, listed, minimum(first + taken - lane_numbers() * LANES, LANES))
            listed += (first + taken + LANES - 1) >> 4
            start, size = start + taken, size - taken
            if listed >= _LINES:
                count, listed = (
                    _read_lines(entries, listed, options.collisions, buffers, out, count),
                    0,
                )
    return _read_lines(entries, listed, options.collisions, buffers, out, count), read


@kernel
def gather_rows(
    segments: np.ndarray,
    probes: np.ndarray,
    options: GatherOptions,
    buffers: GatherBuffers,
    out: np.ndarray,
) -> tuple[int, int]:
    """List in `out` the rows that are new since the counters were reset.

    Return how many there are, and how many entries were read.
    """
    count = read = 0
    for segment in segments:
        longest = block(segment.longest_rows, np.int32)
        for at in range(min(options.longest_rows, segment.longest_count)):
            put(out, count, get(longest, at))
            count += not is_gathered(buffers, options.collisions, get(longest, at))
            mark_gathered(buffers, get(longest, at))
        count, entries = _gather_segment(segment, probes, options, buffers, out, count)
        read += entries
    return count, read


@kernel
def gather_links(
    links: np.ndarray, rows: np.ndarray, buffers: GatherBuffers, out: np.ndarray
) -> int:
    """The same for the rows that `rows` link to. Links past the end of `links` are passed over."""
    degree, count, held = links.shape[1], 0, 0
    for number in range(len(rows)):
        row = get(rows, number)
        for at in range(row * degree, (row + 1) * degree, LANES):
            targets = load16(links, at)
            store(buffers.pending, LANES + held, select(targets < len(links), targets, row))
            held += LANES
            if held >= _PENDING:
                count, held = _count_collisions(buffers, held, 1, out, count), 0
    return _count_collisions(buffers, held, 1, out, count)
