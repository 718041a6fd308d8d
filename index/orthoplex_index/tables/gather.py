"""From probes to candidates: the rows in the probed buckets, each once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import BUCKET_BITS, MAX_PROBES
from orthoplex_index.simd import LANES, block, get, handle, inline, kernel, prefetch, put, zeros
from orthoplex_index.tables.segment import Segment, slot_of

WHOLE_BUCKET = 2**31 - 1
MAX_VOTES = 2
_AHEAD = 12
_PREFETCHED_ENTRIES = 4 * LANES


class Reading(NamedTuple):
    """How the probed buckets are read."""

    prefix: int  # the most entries taken from a bucket
    votes: int  # the buckets that must hold a row before it is a candidate
    leaders: int  # the longest vectors of each segment that are candidates regardless


class GatherBuffers(NamedTuple):
    tallies: np.ndarray  # uint8 by row: votes above the current floor; the last element is that
    spans: np.ndarray  # (probes, 2) int64: each probe's first and last entry


def gather_buffers(rows: int) -> GatherBuffers:
    return GatherBuffers(zeros(rows + 1, np.uint8), zeros((MAX_PROBES + 1024, 2), np.int64))


def directory(segments: Sequence[Segment]) -> np.ndarray:
    """The segments in a form that kernels take. The caller keeps them alive."""
    described = [
        (
            handle(each.offsets),
            each.offsets.shape[1] - 1,
            handle(each.entries),
            each.entries.shape[1],
            handle(each.leaders),
            len(each.leaders),
        )
        for each in segments
    ]
    return np.array(described, np.int64).reshape(-1, 6)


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
def _locate(segment: np.ndarray, probes: np.ndarray, prefix: int, spans: np.ndarray) -> None:
    """Two passes, so that the cache misses of the first overlap."""
    offsets, slots, table_size = block(segment[0], np.uint32), segment[1], segment[3]
    for number in range(len(probes)):
        probe = get(probes, number)
        at = (probe >> BUCKET_BITS) * (slots + 1) + slot_of(probe & ((1 << BUCKET_BITS) - 1), slots)
        prefetch(offsets, at)
        put(spans, 2 * number, at)
    for number in range(len(probes)):
        at, base = get(spans, 2 * number), (get(probes, number) >> BUCKET_BITS) * table_size
        start, stop = np.int64(get(offsets, at)), np.int64(get(offsets, at + 1))
        put(spans, 2 * number, base + start)
        put(spans, 2 * number + 1, base + min(stop, start + prefix))


@inline
def _prefetch_span(entries: np.ndarray, spans: np.ndarray, number: int) -> None:
    start, last = get(spans, 2 * number), get(spans, 2 * number + 1) - 1
    for offset in range(0, _PREFETCHED_ENTRIES, LANES):  # a fixed count has no branch to mispredict
        prefetch(entries, min(start + offset, last))


@kernel
def gather_rows(
    segments: np.ndarray, probes: np.ndarray, reading: Reading, buffers: GatherBuffers, out: np.ndarray
) -> tuple[int, int]:
    """List the candidates in `out`; return how many there are, and how many entries were read."""
    tallies, spans = buffers.tallies, buffers.spans
    floor = _raise_floor(tallies)
    elected = floor + reading.votes
    count = read = 0
    for segment in segments:
        leaders = block(segment[4], np.int32)
        for at in range(min(reading.leaders, segment[5])):
            put(tallies, get(leaders, at), elected)
            put(out, count, get(leaders, at))
            count += 1
        entries = block(segment[2], np.int32)
        _locate(segment, probes, reading.prefix, spans)
        for number in range(min(_AHEAD, len(probes))):
            _prefetch_span(entries, spans, number)
        for number in range(len(probes)):
            _prefetch_span(entries, spans, number + _AHEAD)
            start, stop = get(spans, 2 * number), get(spans, 2 * number + 1)
            read += stop - start
            for at in range(start, stop):
                row = get(entries, at)
                tally = min(max(np.int64(get(tallies, row)), floor), elected) + 1
                put(tallies, row, tally)
                put(out, count, row)
                count += tally == elected
    return count, read


@inline
def was_gathered(buffers: GatherBuffers, reading: Reading, row: int) -> bool:
    """Whether the last `gather_rows` listed the row."""
    return buffers.tallies[row] >= buffers.tallies[-1] + reading.votes
