"""The buckets that a stored point enters: in each table its home, then the next best few."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, bucket_of, coordinates, group_count
from orthoplex_index.simd import (
    LANES,
    Vector,
    get,
    inline,
    kernel,
    load16,
    maximum,
    minimum,
    reinterpret,
    select,
    splat,
    store,
    zeros,
)

MAX_SPILL = 8
RANK_BITS = 12  # a key is its bucket, then this many bits that sort the best score first
VERTEX_MASK = 1023  # the low bits of a magnitude are overwritten by its vertex

Four = tuple[Vector, Vector, Vector, Vector]


class PlacementBuffers(NamedTuple):
    values: np.ndarray  # (MAX_SIZE, 16) float32: a point's coordinates in sixteen polytopes
    spare: np.ndarray  # room to compute them
    scores: np.ndarray  # (MAX_SPILL, 16) int32: each table's best scores, as bits, best first
    buckets: np.ndarray  # (MAX_SPILL, 16) int32: their buckets


def placement_buffers() -> PlacementBuffers:
    values, spare = zeros((2, MAX_SIZE, LANES), np.float32)
    return PlacementBuffers(values, spare, *zeros((2, MAX_SPILL, LANES), np.int32))


@inline
def best_vertices(values: np.ndarray, size: int) -> Four:
    """Each lane's four largest magnitudes, tagged. Positive floats order as their bits do."""
    first = second = third = fourth = splat(np.int32(0))
    for index in range(size):
        bits = reinterpret(load16(values, index * LANES), np.int32)
        tagged = bits & (0x7FFFFFFF ^ VERTEX_MASK) | bits >> 31 | 2 * index
        first, tagged = maximum(first, tagged), minimum(first, tagged)
        second, tagged = maximum(second, tagged), minimum(second, tagged)
        third, tagged = maximum(third, tagged), minimum(third, tagged)
        fourth = maximum(fourth, tagged)
    return first, second, third, fourth


@inline
def _keep_best(buffers: PlacementBuffers, spill: int, score: Vector, bucket: Vector) -> None:
    """Insert into each lane's sorted list."""
    for place in range(0, spill * LANES, LANES):
        held_score, held_bucket = load16(buffers.scores, place), load16(buffers.buckets, place)
        wins = score > held_score
        store(buffers.scores, place, select(wins, score, held_score))
        store(buffers.buckets, place, select(wins, bucket, held_bucket))
        score, bucket = select(wins, held_score, score), select(wins, held_bucket, bucket)


@inline
def _rank(score: Vector) -> Vector:
    """A score's logarithm, negated, in RANK_BITS: 128 steps an octave, from 2^16 down to 2^-16."""
    steps = (reinterpret(score, np.int32) >> 16) - ((127 - 16) << 7)
    return ((1 << RANK_BITS) - 1) - minimum(maximum(steps, 0), (1 << RANK_BITS) - 1)


@kernel
def place(
    hash: Hash,
    rotated: np.ndarray,
    weights: np.ndarray,
    buffers: PlacementBuffers,
    keys: np.ndarray,
    first: int,
) -> None:
    """Fill `keys[table, first + point]`, (tables, points, spill) uint32, home bucket first.

    `weights` multiply the scores that order a bucket.
    """
    spill, values = keys.shape[2], buffers.values
    for point in range(len(weights)):
        for group in range(group_count(hash)):
            coordinates(hash, rotated[point], 2 * group, buffers.spare, values)
            left = best_vertices(values, hash.polytope_dim)
            coordinates(hash, rotated[point], 2 * group + 1, buffers.spare, values)
            right = best_vertices(values, hash.polytope_dim)
            for at in range(0, spill * LANES, LANES):
                store(buffers.scores, at, splat(np.int32(-1)))
            for i in range(4):
                for j in range(min(spill // (i + 1), 4)):  # (i+1)(j+1) - 1 pairs beat this one
                    score = reinterpret(left[i], np.float32) + reinterpret(right[j], np.float32)
                    bucket = bucket_of(hash, left[i] & VERTEX_MASK, right[j] & VERTEX_MASK)
                    _keep_best(buffers, spill, reinterpret(score, np.int32), bucket)
            for at in range(0, spill * LANES, LANES):
                rank = _rank(reinterpret(load16(buffers.scores, at), np.float32) * weights[point])
                store(buffers.buckets, at, load16(buffers.buckets, at) << RANK_BITS | rank)
            for lane in range(min(LANES, hash.tables - group * LANES)):
                its_keys = keys[group * LANES + lane, first + point]
                for choice in range(spill):
                    its_keys[choice] = get(buffers.buckets, choice * LANES + lane)
