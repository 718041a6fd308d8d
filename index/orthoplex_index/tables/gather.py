"""From probes to candidates: the rows in the probed buckets, each once.

Memory latency is the cost here. So the work is cut into loops over flat lists (probes, then cache
lines, then entries), where every miss is prefetched and no branch depends on a bucket's size.
"""

from collections.abc import Sequence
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
    handle,
    inline,
    kernel,
    lane_numbers,
    load16,
    mask_bits,
    maximum,
    minimum,
    prefetch,
    put,
    splat,
    store,
    store_where,
    zeros,
)
from orthoplex_index.tables.segment import Segment, slot_of

WHOLE_BUCKET = 2**31 - 1
MAX_VOTES = 2
_PROBES_AHEAD = 32
_LINES_AHEAD = 48
_LINES = 4096
_BALLOT = 256

# [floor, tally]: one vote more. A look-up, as LLVM would turn the comparisons into branches.
_FLOORS = np.arange(256)[:, None]
_NEXT_TALLY = (np.clip(np.arange(256), _FLOORS, _FLOORS + MAX_VOTES) + 1).astype(np.uint8)


class GatherOptions(NamedTuple):
    """How the probed buckets are read."""

    prefix: int  # the most entries taken from a bucket
    votes: int  # the buckets that must hold a row before it is a candidate
    leaders: int  # the longest vectors of each segment that are candidates regardless
    budget: int = 0  # the entries after which worse probes are dropped; 0 keeps them all


class GatherBuffers(NamedTuple):
    tallies: np.ndarray  # uint8 by row: a floor plus its votes; the last element is the floor
    lines: np.ndarray  # (3, lines) int32: a line of entries, and the lanes to take, from and to
    ballot: np.ndarray  # int32: entries that wait to be tallied, after one vector of slack
    results: np.ndarray  # uint8: their tallies before


def gather_buffers(rows: int) -> GatherBuffers:
    return GatherBuffers(
        zeros(rows + 2, np.uint8),
        zeros((3, _LINES + _LINES_AHEAD + LANES), np.int32),
        zeros(_BALLOT + 3 * LANES, np.int32),
        zeros(_BALLOT + 5 * LANES, np.uint8),
    )


def segment_handles(segments: Sequence[Segment]) -> np.ndarray:
    """The segments in a form that kernels take. The caller keeps them alive."""
    described = [
        (
            handle(each.offsets),
            each.offsets.shape[1] - 1,
            handle(each.entries),
            each.entries.shape[1],
            handle(each.leaders),
            len(each.leaders),
            handle(each.heads),
            len(each.heads),
            handle(each.copy_bounds),
            handle(each.copies),
        )
        for each in segments
    ]
    return np.array(described, np.int64).reshape(-1, 10)


@inline
def _raise_floor(tallies: np.ndarray) -> int:
    """Forget the last query's votes without touching them, but for one query in sixty."""
    floor = tallies[-1] + MAX_VOTES + 2
    if floor > 255 - MAX_VOTES - 2:
        for row in range(len(tallies)):
            put(tallies, row, 0)
        floor = 0
    tallies[-1] = floor
    return floor


@inline
def _vote(buffers: GatherBuffers, held: int, votes: int, out: np.ndarray, count: int) -> int:
    """Tally the rows in the ballot, and append those that this elects.

    Many cloud machines let no load pass a store whose address is not known yet. So rows are
    loaded eight at a time, ahead of their stores, and no address waits for a tally.
    """
    tallies, ballot, results = buffers.tallies, buffers.ballot[LANES:], buffers.results
    floor = as_int(tallies[-1])
    store(ballot, held, splat(np.int32(len(tallies) - 2)))  # a row that does not exist
    if votes == 1:
        for at in range(0, held, 8):
            for offset, row in enumerate(get8(ballot, at)):
                put(results, at + offset, get(tallies, row))
                put(tallies, row, floor + 1)
    else:
        successors = _NEXT_TALLY[floor]
        for at in range(0, held, 8):
            for offset, row in enumerate(get8(ballot, at)):
                tally = get(tallies, row)
                put(results, at + offset, tally)
                put(tallies, row, get(successors, tally))
    store(results, held, splat(np.uint8(255)))
    for at in range(0, held, LANES):
        before = maximum(load16(results, at), floor)
        count = append_values(out, count, mask_bits(before == floor + votes - 1), ballot, at)
    return count


@kernel
def _read_lines(
    entries: np.ndarray,
    listed: int,
    votes: int,
    buffers: GatherBuffers,
    out: np.ndarray,
    count: int,
) -> int:
    lines, firsts, ends = buffers.lines[0], buffers.lines[1], buffers.lines[2]
    for number in range(min(_LINES_AHEAD, listed)):
        prefetch(entries, get(lines, number) * LANES)
    held = 0
    for number in range(listed):
        prefetch(entries, get(lines, min(number + _LINES_AHEAD, listed - 1)) * LANES)
        first, line = get(firsts, number), load16(entries, get(lines, number) * LANES)
        store_where(buffers.ballot, LANES + held - first, line, lane_numbers() >= first)
        held += get(ends, number) - first
        if held >= _BALLOT or number == listed - 1:
            count, held = _vote(buffers, held, votes, out, count), 0
    return count


@inline
def slot_position(probe: int, slots: int) -> int:
    return (probe >> BUCKET_BITS) * (slots + 1) + slot_of(probe & ((1 << BUCKET_BITS) - 1), slots)


@inline
def _gather_segment(
    segment: np.ndarray,
    probes: np.ndarray,
    reading: GatherOptions,
    buffers: GatherBuffers,
    out: np.ndarray,
    count: int,
) -> tuple[int, int]:
    offsets, slots = block(segment[0], np.uint32), segment[1]
    entries, table_size = block(segment[2], np.int32), segment[3]
    for number in range(min(_PROBES_AHEAD, len(probes))):
        prefetch(offsets, slot_position(get(probes, number), slots))
    listed = read = 0
    for number in range(len(probes)):
        ahead = get(probes, min(number + _PROBES_AHEAD, len(probes) - 1))
        prefetch(offsets, slot_position(ahead, slots))
        at = slot_position(get(probes, number), slots)
        size = min(as_int(get(offsets, at + 1) - get(offsets, at)), reading.prefix)
        start = (get(probes, number) >> BUCKET_BITS) * table_size + get(offsets, at)
        read += size
        while size > 0:  # once, for a bucket of up to sixteen lines
            first = start & LANES - 1
            taken = min(size, LANES * LANES - first)
            store(buffers.lines[0], listed, lane_numbers() + (start >> 4))
            store(buffers.lines[1], listed, maximum(first - lane_numbers() * LANES, 0))
            store(buffers.lines[2], listed, minimum(first + taken - lane_numbers() * LANES, LANES))
            listed += (first + taken + LANES - 1) >> 4
            start, size = start + taken, size - taken
            if listed >= _LINES:
                count, listed = _read_lines(entries, listed, reading.votes, buffers, out, count), 0
    return _read_lines(entries, listed, reading.votes, buffers, out, count), read


@kernel
def gather_rows(
    segments: np.ndarray,
    probes: np.ndarray,
    reading: GatherOptions,
    buffers: GatherBuffers,
    out: np.ndarray,
) -> tuple[int, int]:
    """List the candidates in `out`; return how many there are, and how many entries were read."""
    floor = _raise_floor(buffers.tallies)
    count = read = 0
    for segment in segments:
        leaders = block(segment[4], np.int32)
        for at in range(min(reading.leaders, segment[5])):
            put(buffers.tallies, get(leaders, at), floor + reading.votes)
            put(out, count, get(leaders, at))
            count += 1
        count, entries = _gather_segment(segment, probes, reading, buffers, out, count)
        read += entries
    return count, read


@inline
def was_gathered(buffers: GatherBuffers, reading: GatherOptions, row: int) -> bool:
    """Whether the last `gather_rows` listed the row."""
    return get(buffers.tallies, row) >= buffers.tallies[-1] + reading.votes
