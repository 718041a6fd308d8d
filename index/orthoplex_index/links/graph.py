"""The link graph: a (rows, degree) int32 array, in which a row lists its neighbours, best first.

An empty slot holds the row's own number. New rows add links to older ones in place, while searches
read them. So a search must pass over any link to a row that is newer than its own snapshot.
"""

from collections.abc import Sequence

import numpy as np

from orthoplex_index.simd import (
    LANES,
    count_bits,
    get,
    inline,
    kernel,
    load16,
    lowest_bit,
    mask_bits,
    prefetch,
    put,
    with_room,
    zeros,
)
from orthoplex_index.tables.segment import Segment

NO_LINKS = zeros((0, 0), np.int32)
_EMPTY = 255  # the rank of an empty slot
_CROWDED = 3  # links of one rank, on average, from which a new one is ranked lower


def with_rows(links: np.ndarray, start: int, stop: int) -> np.ndarray:
    """`links`, or a longer copy, in which the rows from `start` to `stop` have no links."""
    links = with_room(links, start, stop)
    links[start:stop] = np.arange(start, stop, dtype=np.int32)[:, None]
    return links


def link_ranks(links: np.ndarray, start: int, stop: int) -> np.ndarray:
    """How good each link is, 0 being best, as (stop, degree) uint8. Rows from `start` on have none.

    A link's rank is its place in the list of whichever end chose it. Ranks are not stored: both
    ends add links, so a row's slots fill about twice as fast as the ranks rise.
    """
    ranks = zeros((stop, links.shape[1]), np.uint8)
    ranks[:start], ranks[start:] = np.arange(links.shape[1]) // 2, _EMPTY
    return ranks


@inline
def _links_up_to(ranks: np.ndarray, row: int, rank: int) -> int:
    count = 0
    for at in range(row * ranks.shape[1], (row + 1) * ranks.shape[1], LANES):
        count += count_bits(mask_bits(load16(ranks, at) <= rank))
    return count


@inline
def _insert(links: np.ndarray, ranks: np.ndarray, row: int, target: int, rank: int) -> None:
    """Keep the row's links in order of rank. The worst one drops out, or the target's old one."""
    degree = links.shape[1]
    first, place, last = row * degree, _links_up_to(ranks, row, rank), degree - 1
    # A point that very many others choose must keep room for its own choices.
    while _CROWDED * (rank + 1) <= place < degree:
        rank += 1
        place = _links_up_to(ranks, row, rank)
    for at in range(0, degree, LANES):
        matches = mask_bits(load16(links, first + at) == target)
        if matches:
            last = at + lowest_bit(matches)
    if place > last:
        return
    for at in range(first + last, first + place, -1):
        put(links, at, get(links, at - 1))
        put(ranks, at, get(ranks, at - 1))
    links[row, place], ranks[row, place] = target, rank


@kernel
def connect(links: np.ndarray, ranks: np.ndarray, rows: np.ndarray, chosen: np.ndarray) -> None:
    """Link each of `rows`, both ways, to its row of `chosen`, which has the form of `links`."""
    degree, width = links.shape[1], chosen.shape[1]
    for number in range(len(rows)):
        row, following = rows[number], min(number + 1, len(rows) - 1)
        for rank in range(width):
            ahead = get(chosen, following * width + rank) * degree
            prefetch(ranks, ahead)
            for at in range(0, degree, LANES):
                prefetch(links, ahead + at)
            target = get(chosen, number * width + rank)
            if target != row:
                _insert(links, ranks, row, target, rank)
                _insert(links, ranks, target, row, rank)


def restore_reverse_links(links: np.ndarray, segments: Sequence[Segment]) -> None:
    """Give each segment's rows their links to later ones, which came after it was saved."""
    if len(segments) == 1:
        return
    ranks = link_ranks(links, len(links), len(links))
    for segment in segments[1:]:
        rows = np.arange(segment.start, segment.stop, dtype=np.int32)
        best = links[segment.start : segment.stop, : links.shape[1] // 2]
        connect(links, ranks, rows, np.where(best < segment.start, best, rows[:, None]))
