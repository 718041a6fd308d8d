"""Many copies of one vector would fill the front of its buckets, and hide others there.

So the oldest, their head, stands for them all. The rest go to the back, where `near` and `range`
still read them, and a k-NN search that meets the head takes as many of them as it can use.
"""

import numpy as np

from orthoplex_index.hashing.placement import RANK_BITS
from orthoplex_index.points.selection import is_selected
from orthoplex_index.simd import block, get, kernel, put
from orthoplex_index.tables.gather import GatherBuffers, GatherOptions, was_gathered
from orthoplex_index.tables.segment import Segment

_MANY = 5  # copies; fewer are left as they are
_LAST = np.uint32((1 << RANK_BITS) - 1)


def demote_copies(
    keys: np.ndarray, rows: np.ndarray, prints: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Change `keys`, (tables, rows, spill); return a segment's last three arrays."""
    ordered = np.sort(prints)
    later = ordered[_MANY - 1 :]
    places = np.flatnonzero(np.isin(prints, later[later == ordered[: len(later)]]))
    _, firsts, groups = np.unique(prints[places], return_index=True, return_inverse=True)
    heads = places[firsts][groups]
    places, heads = places[places != heads], heads[places != heads]
    keys[:, places] |= _LAST
    distinct, counts = np.unique(heads, return_counts=True)
    bounds = np.append(0, np.cumsum(counts)).astype(np.int32)
    return rows[distinct], bounds, rows[places[np.argsort(heads, kind="stable")]]


def heads_of(segment: Segment, rows: np.ndarray) -> np.ndarray:
    """The rows that stand for these: for most, themselves. -1 stays -1."""
    if not len(segment.heads):
        return rows
    heads = np.append(np.arange(segment.stop, dtype=np.int32), np.int32(-1))
    heads[segment.copies] = np.repeat(segment.heads, np.diff(segment.copy_bounds))
    return heads[rows]


@kernel
def add_copies(
    segments: np.ndarray,
    reading: GatherOptions,
    buffers: GatherBuffers,
    bitmap: np.ndarray,
    wanted: int,
    out: np.ndarray,
    count: int,
) -> int:
    """After `gather_rows`, see that `out` has `wanted` selected copies of each head in it."""
    for segment in segments:
        heads, bounds = block(segment[6], np.int32), block(segment[8], np.int32)
        copies = block(segment[9], np.int32)
        for number in range(segment[7]):
            if not was_gathered(buffers, reading, get(heads, number)):
                continue
            at, taken = get(bounds, number), 0
            while at < get(bounds, number + 1) and taken < wanted:
                row = get(copies, at)
                if is_selected(bitmap, row):
                    taken += 1
                    put(out, count, row)
                    count += not was_gathered(buffers, reading, row)
                at += 1
    return count
