"""The buckets that a query probes: all, in any table, whose score reaches a threshold.

A bucket's score is the sum of the query's coordinates towards its two vertices. Only vertices on
the query's side of their axis count. The threshold is fixed in advance, so nothing is sorted.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, bucket_of, coordinates, group_count
from orthoplex_index.simd import (
    INFINITY,
    LANES,
    LOCAL_SIZE,
    Vector,
    absolute,
    append_marked,
    append_positions,
    end_values,
    get,
    inline,
    kernel,
    lane_numbers,
    load16,
    local_block,
    mask_bits,
    maximum,
    put,
    rank_limit,
    select,
    splat,
    store,
    zeros,
)

MAX_PROBES = 1 << 16
BUCKET_BITS = 20  # a probe is its table, then its bucket
_STRIDE = MAX_SIZE + LANES


class ProbeBuffers(NamedTuple):
    first_half: np.ndarray  # (MAX_SIZE, 16) float32: the coordinates in a group's first polytopes
    second_half: np.ndarray  # the same for its second ones
    spare: np.ndarray  # room to compute them
    positions: np.ndarray  # int32: where in a half the promising coordinates are
    magnitudes: np.ndarray  # (16, _STRIDE) float32: those of the second half, a row for each lane
    vertices: np.ndarray  # (16, _STRIDE) int32: their vertices; a row's last element counts them
    probes: np.ndarray  # int32
    costs: np.ndarray  # float32: the probes' scores, negated
    sizes: np.ndarray  # float32: room for the sizes of their buckets


def probe_buffers() -> ProbeBuffers:
    return ProbeBuffers(
        zeros((MAX_SIZE, LANES), np.float32),
        zeros((MAX_SIZE, LANES), np.float32),
        zeros((MAX_SIZE, LANES), np.float32),
        zeros((MAX_SIZE + 1) * LANES, np.int32),
        zeros((LANES, _STRIDE + 1), np.float32),
        zeros((LANES, _STRIDE + 1), np.int32),
        zeros(MAX_PROBES + _STRIDE, np.int32),
        zeros(MAX_PROBES + _STRIDE, np.float32),
        zeros(MAX_PROBES + _STRIDE, np.float32),
    )


@inline
def _peak(values: np.ndarray, size: int) -> Vector:
    even = odd = splat(np.float32(0))
    for at in range(0, size * LANES, 2 * LANES):
        even = maximum(even, absolute(load16(values, at)))
        odd = maximum(odd, absolute(load16(values, at + LANES)))
    return maximum(even, odd)


@inline
def _reaching(values: np.ndarray, size: int, floor: Vector, positions: np.ndarray) -> int:
    masks, count = local_block(np.int32), 0
    for first in range(0, size, LOCAL_SIZE):
        some = min(size - first, LOCAL_SIZE)
        for number in range(some):
            magnitudes = absolute(load16(values, (first + number) * LANES))
            put(masks, number, mask_bits(magnitudes >= floor))
        count = append_marked(positions, count, masks, some, first * LANES)
    return count


@inline
def _vertex(position: int, value: float) -> int:
    return (position >> 4) * 2 + (value < 0)


@inline
def _list_by_lane(buffers: ProbeBuffers, values: np.ndarray, count: int) -> None:
    for lane in range(LANES):
        buffers.vertices[lane, _STRIDE] = 0
    for number in range(count):
        position = get(buffers.positions, number)
        value, row = get(values, position), (position & 15) * (_STRIDE + 1)
        held = get(buffers.vertices, row + _STRIDE)
        put(buffers.magnitudes, row + held, abs(value))
        put(buffers.vertices, row + held, _vertex(position, value))
        put(buffers.vertices, row + _STRIDE, held + 1)
    for lane in range(LANES):
        store(buffers.magnitudes[lane], buffers.vertices[lane, _STRIDE], splat(-INFINITY))


@inline
def _pair_up(
    hash: Hash, buffers: ProbeBuffers, group: int, firsts: int, threshold: np.float32, count: int
) -> int:
    """Append the pairs that reach the threshold; first as two positions, then as a probe."""
    start, values = count, buffers.first_half
    for number in range(firsts):
        if count >= MAX_PROBES:
            break
        position = get(buffers.positions, number)
        magnitude, row = abs(get(values, position)), (position & 15) * (_STRIDE + 1)
        for at in range(row, row + get(buffers.vertices, row + _STRIDE), LANES):
            bits = mask_bits(load16(buffers.magnitudes, at) + magnitude >= threshold)
            count = append_positions(buffers.probes, count, bits, position << 16 | at)
    for number in range(start, count):
        pair = get(buffers.probes, number)
        position, second = pair >> 16, pair & 0xFFFF
        value = get(values, position)
        bucket = bucket_of(hash, _vertex(position, value), get(buffers.vertices, second))
        put(buffers.probes, number, (group * LANES + (position & 15)) << BUCKET_BITS | bucket)
        put(buffers.costs, number, -abs(value) - get(buffers.magnitudes, second))
    return count


@kernel
def choose_probes(
    hash: Hash, rotated: np.ndarray, threshold: np.float32, buffers: ProbeBuffers
) -> int:
    """List the probes in `buffers.probes`. A count of MAX_PROBES or more means the list is cut."""
    first, second, size = buffers.first_half, buffers.second_half, hash.polytope_dim
    count = 0
    for group in range(group_count(hash)):
        coordinates(hash, rotated, 2 * group, buffers.spare, first)
        coordinates(hash, rotated, 2 * group + 1, buffers.spare, second)
        # A coordinate matters only if it reaches the threshold with the other half's best.
        in_use = lane_numbers() < hash.tables - group * LANES
        goal = select(in_use, splat(threshold), INFINITY)
        seconds = _reaching(second, size, goal - _peak(first, size), buffers.positions)
        _list_by_lane(buffers, second, seconds)
        firsts = _reaching(first, size, goal - _peak(second, size), buffers.positions)
        count = _pair_up(hash, buffers, group, firsts, threshold, count)
    return count


@kernel
def keep_best_probes(buffers: ProbeBuffers, count: int, most: int) -> int:
    if count <= most:
        return count
    end_values(buffers.costs, count)
    limit = rank_limit(buffers.costs, count, most, 0)
    kept = 0
    for number in range(count):
        cost = buffers.costs[number]
        buffers.probes[kept], buffers.costs[kept] = buffers.probes[number], cost
        kept += cost <= limit
    return min(kept, most)
