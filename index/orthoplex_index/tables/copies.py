"""The handling of vectors that are stored many times.

Their copies would fill the front of their buckets, and hide other points there. So the oldest row,
the original, stands for them all. The rest go to the back, and a search that meets the original
takes as many of them as it can use.
"""

import numpy as np

from orthoplex_index.hashing.placement import RANK_BITS
from orthoplex_index.points.selection import is_selected
from orthoplex_index.simd import block, get, kernel, put
from orthoplex_index.tables.gather import GatherBuffers, is_gathered
from orthoplex_index.tables.segment import Segment

MANY_COPIES = 5  # fewer are left as they are
_LAST = np.uint32((1 << RANK_BITS) - 1)


def demote_copies(
    keys: np.ndarray, rows: np.ndarray, fingerprints: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Change `keys`, (tables, rows, spill); return a segment's last three arrays."""
    ordered = np.sort(fingerprints)
    later = ordered[MANY_COPIES - 1 :]
    places = np.flatnonzero(np.isin(fingerprints, later[later == ordered[: len(later)]]))
    _, firsts, groups = np.unique(fingerprints[places], return_index=True, return_inverse=True)
    originals = places[firsts][groups]
    places, originals = places[places != originals], originals[places != originals]
    keys[:, places] |= _LAST
    distinct, counts = np.unique(originals, return_counts=True)
    bounds = np.append(0, np.cumsum(counts)).astype(np.int32)
    return rows[distinct], bounds, rows[places[np.argsort(originals, kind="stable")]]


def originals_of(segment: Segment, rows: np.ndarray) -> np.ndarray:
    """The rows that stand for these: for most, themselves. -1 stays -1."""
    if not len(segment.originals):
        return rows
    originals = np.append(np.arange(segment.stop, dtype=np.int32), np.int32(-1))
    originals[segment.copies] = np.repeat(segment.originals, np.diff(segment.copy_bounds))
    return originals[rows]


@kernel
def add_copies(
    segments: np.ndarray,
    collisions: int,
    buffers: GatherBuffers,
    bitmap: np.ndarray,
    wanted: int,
    out: np.ndarray,
    count: int,
) -> int:
    """After `gather_rows`, see that `out` has `wanted` selected copies of each original in it."""
    for segment in segments:
        originals, bounds = block(segment.originals, np.int32), block(segment.copy_bounds, np.int32)
        copies = block(segment.copies, np.int32)
        for number in range(segment.original_count):
            if not is_gathered(buffers, collisions, get(originals, number)):
                continue
            at, taken = get(bounds, number), 0
            while at < get(bounds, number + 1) and taken < wanted:
                row = get(copies, at)
                if is_selected(bitmap, row):
                    taken += 1
                    put(out, count, row)
                    count += not is_gathered(buffers, collisions, row)
                at += 1
    return count
