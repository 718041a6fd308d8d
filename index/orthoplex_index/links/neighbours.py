"""Every point's nearest neighbours, approximately, from all the pairs within small groups.

A search through the graph itself would be simpler. But it misses just the neighbours that no short
path leads to, and those make the most useful links. Without them, queries need 1.3 to 1.7 times
the candidates.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.links.partition import LARGEST_GROUP, first_parts, groups_of
from orthoplex_index.links.products import (
    ROWS,
    Codes,
    Columns,
    empty_columns,
    fill_columns,
    measure_block,
    tag_of,
    tagged,
)
from orthoplex_index.simd import (
    INFINITY,
    LANES,
    append_marked,
    get,
    inline,
    kernel,
    lane_numbers,
    largest,
    load16,
    local_block,
    mask_bits,
    maximum,
    prefetch,
    put,
    select,
    splat,
    store,
    zeros,
)

_EMPTY = np.float32(2.0**126)  # the distance in an empty slot
_POINTS_A_STEP = 4096


class NearestLists(NamedTuple):
    """The nearest points found so far for each point, in no order.

    Threads update these without a lock. A race at worst loses a neighbour or lists one twice.
    """

    points: np.ndarray  # (n, k) int32; an empty slot holds the point itself
    distances: np.ndarray  # (n, k) float32, each tagged with its slot
    limits: np.ndarray  # (n,) float32: the largest in each row of those


class _Buffers(NamedTuple):
    """For one group; each has a place for every column."""

    limits: np.ndarray  # float32: a copy of the points' limits
    passing: np.ndarray  # int32: columns that are within either point's limit
    for_row: np.ndarray  # int32: those of them that are to enter the row's list
    for_column: np.ndarray  # int32: and those whose own lists the row is to enter


@inline
def _is_new(k: int, lists: NearestLists, point: int, other: int) -> bool:
    matches = 0
    for at in range(0, k, LANES):
        matches |= mask_bits(load16(lists.points, point * k + at) == other)
    return matches == 0


@inline
def _replace_farthest(
    k: int, lists: NearestLists, point: int, other: int, distance: np.float32
) -> np.float32:
    """Return the point's new limit."""
    slot, farthest = tag_of(get(lists.limits, point)), splat(-INFINITY)
    for at in range(0, k, LANES):
        held = load16(lists.distances, point * k + at)
        held = select(lane_numbers() == slot - at, tagged(splat(distance), slot), held)
        store(lists.distances, point * k + at, held)
        farthest = maximum(farthest, held)
    limit = largest(farthest)
    put(lists.points, point * k + slot, other)
    put(lists.limits, point, limit)
    return limit


@inline
def _offer_row(
    k: int,
    lists: NearestLists,
    group: np.ndarray,
    row: int,
    distances: np.ndarray,
    buffers: _Buffers,
) -> None:
    """Enter the pairs of one row and the later columns. Most loops are kept free of branches."""
    limits, passing, for_row, for_column = buffers
    point, limit, first = get(group, row), get(limits, row), (row + 1) & -LANES
    masks, size = local_block(np.int32), (len(group) - first + LANES - 1) // LANES
    for number in range(size):
        at = first + number * LANES
        put(masks, number, mask_bits(load16(distances, at) < maximum(load16(limits, at), limit)))
    put(masks, 0, get(masks, 0) & -1 << row + 1 - first)
    ours = theirs = 0
    for number in range(append_marked(passing, 0, masks, size, first)):
        column = get(passing, number)
        distance, other = get(distances, column), get(group, column)
        put(for_row, ours, column)
        put(for_column, theirs, column)
        is_new = _is_new(k, lists, point, other) & _is_new(k, lists, other, point)
        ours += is_new & (distance < limit)
        theirs += is_new & (distance < get(limits, column))
    for number in range(theirs):
        column = get(for_column, number)
        put(
            limits,
            column,
            _replace_farthest(k, lists, get(group, column), point, get(distances, column)),
        )
    for number in range(ours):
        column = get(for_row, number)
        if get(distances, column) < limit:
            limit = _replace_farthest(k, lists, point, get(group, column), get(distances, column))


@kernel
def _compare_all(
    codes: Codes, group: np.ndarray, columns: Columns, lists: NearestLists, buffers: _Buffers
) -> None:
    count, k = len(group), lists.points.shape[1]
    fill_columns(codes, group, columns)
    for number in range(count):
        put(buffers.limits, number, get(lists.limits, get(group, number)))
        for at in range(0, k, LANES):
            prefetch(lists.points, get(group, number) * k + at)
    for first in range(0, count, ROWS):
        measure_block(codes, group, first, columns, first, count)
        for row in range(first, min(first + ROWS, count - 1)):
            if k == 32:  # the usual number gets loops of its own
                _offer_row(32, lists, group, row, columns.distances[row - first], buffers)
            else:
                _offer_row(k, lists, group, row, columns.distances[row - first], buffers)


def nearest_neighbours(
    codes: Codes, for_pivots: Codes, k: int, rng: np.random.Generator, executor: Executor
) -> np.ndarray:
    """(n, k) int32, nearest first. `for_pivots` is the same points, to measure against pivots."""
    count, parts = len(codes.terms), first_parts(for_pivots, rng, executor)
    points, distances = zeros((count, k), np.int32), zeros((count, k), np.float32)
    points[:] = np.arange(count, dtype=np.int32)[:, None]
    distances[:] = (_EMPTY.view(np.int32) + np.arange(k, dtype=np.int32)).view(np.float32)
    lists, streams = NearestLists(points, distances, distances[:, -1].copy()), rng.spawn(len(parts))

    def search(part: int, _: int) -> None:
        size, columns = LARGEST_GROUP + 2 * LANES, empty_columns(codes, LARGEST_GROUP)
        buffers = _Buffers(zeros(size, np.float32), *zeros((3, size), np.int32))
        for group in groups_of(for_pivots, parts[part], streams[part]):
            executor.check()
            _compare_all(codes, group, columns, lists, buffers)

    def sort(start: int, stop: int) -> None:
        order = distances[start:stop].argsort()
        points[start:stop] = np.take_along_axis(points[start:stop], order, axis=1)

    executor.split(len(parts), 1, search)
    executor.split(count, _POINTS_A_STEP, sort)
    return points
