"""The coordinates of a vector in every cross-polytope of every table.

A table is keyed by two polytopes. Sixteen tables form a group and take one lane each, so a group's
coordinates are two (D, 16) arrays, its halves. The nearest vertex of a polytope is the coordinate
of largest magnitude, with its sign.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.hadamard import signed_hadamard
from orthoplex_index.simd import (
    LANES,
    gather,
    get,
    inline,
    kernel,
    load16,
    multiply,
    splat,
    store,
    total,
)

MAX_SIZE = 512  # of any transform, and of a polytope


class Hash(NamedTuple):
    """Every family is these steps with other arrays; an empty array skips its step."""

    reduction: np.ndarray  # tiled (dim, r): for the metric and the data
    phases: np.ndarray  # (r,) float32: added to its outputs, of which the cosines are then taken
    rotation: np.ndarray  # tiled (r, N): random, shared by all polytopes
    signs: np.ndarray  # (halves, N, 16) float32: the diagonal before a Hadamard transform
    picks: np.ndarray  # (halves, m, 16) int32: which outputs of that are kept, as flat positions
    weights: np.ndarray  # (halves, m, N, 16) float32: a matrix in place of those two steps
    signs_only: bool  # whether that matrix sees only the signs of its inputs
    lift: np.ndarray  # (D, m) float32: shared by all polytopes
    tables: int
    polytope_dim: int


@inline
def normalise(row: np.ndarray, size: int) -> None:
    """Scale to unit length a row whose padding, up to whole vectors, is zero."""
    squares = splat(np.float32(0))
    for at in range(0, size, LANES):
        squares += load16(row, at) * load16(row, at)
    norm = np.sqrt(total(squares))
    for at in range(0, size, LANES):
        store(row, at, load16(row, at) * (1 / norm if norm > 1e-15 else 0.0))


@kernel
def reduce_and_rotate(
    hash: Hash,
    directions: np.ndarray,
    lengths: np.ndarray,
    reduced: np.ndarray,
    rotated: np.ndarray,
) -> None:
    """For `len(lengths)` rows."""
    multiply(directions, len(lengths), hash.reduction, reduced)
    size = hash.rotation.shape[1]
    for number in range(len(lengths)):
        row = reduced[number]
        for at in range(len(hash.phases)):
            row[at] = np.cos(np.float64(row[at]) * lengths[number] + hash.phases[at])
        normalise(row, size)
    multiply(reduced, len(lengths), hash.rotation, rotated)


@inline
def _weigh(weights: np.ndarray, signs_only: bool, inputs: np.ndarray, out: np.ndarray) -> None:
    """`out = weights @ inputs`, with other weights in each lane, four rows at a time."""
    last, size = len(weights) - 1, weights.shape[1]
    for first in range(0, len(weights), 4):
        one, two = weights[first], weights[min(first + 1, last)]
        three, four = weights[min(first + 2, last)], weights[min(first + 3, last)]
        a = b = c = d = splat(np.float32(0))
        for index in range(size):
            value, at = get(inputs, index), index * LANES
            if signs_only:
                value = np.copysign(np.float32(1), value)
            a, b = a + load16(one, at) * value, b + load16(two, at) * value
            c, d = c + load16(three, at) * value, d + load16(four, at) * value
        for offset, result in enumerate((a, b, c, d)):
            store(out, (first + offset) * LANES, result)


@inline
def _lift(lift: np.ndarray, inputs: np.ndarray, out: np.ndarray) -> None:
    """`out = lift @ inputs` in each lane, eight rows at a time."""
    size = lift.shape[1]
    for first in range(0, len(lift), 8):
        a = b = c = d = e = f = g = h = splat(np.float32(0))
        for index in range(size):
            value, at = load16(inputs, index * LANES), first * size + index
            a, b = a + value * get(lift, at), b + value * get(lift, at + size)
            c, d = c + value * get(lift, at + 2 * size), d + value * get(lift, at + 3 * size)
            e, f = e + value * get(lift, at + 4 * size), f + value * get(lift, at + 5 * size)
            g, h = g + value * get(lift, at + 6 * size), h + value * get(lift, at + 7 * size)
        for offset, result in enumerate((a, b, c, d, e, f, g, h)):
            store(out, (first + offset) * LANES, result)


@kernel
def coordinates(
    hash: Hash, rotated: np.ndarray, half: int, spare: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[:D]` for half number `half`. Both buffers are (MAX_SIZE, 16) float32."""
    if len(hash.weights):
        _weigh(hash.weights[half], hash.signs_only, rotated, spare if len(hash.lift) else out)
    else:
        signed_hadamard(rotated, hash.signs[half], out)
    if len(hash.picks):
        picks = hash.picks[half]
        for at in range(0, picks.size, LANES):
            store(spare, at, gather(out, load16(picks, at)))
    if len(hash.lift):
        _lift(hash.lift, spare, out)


@inline
def group_count(hash: Hash) -> int:
    return (hash.tables + LANES - 1) // LANES


@inline
def bucket_of(hash: Hash, first_vertex: int, second_vertex: int) -> int:
    """Vertex 2i is +e_i, and 2i + 1 is -e_i. It takes vectors as well as scalars."""
    return first_vertex * (2 * hash.polytope_dim) + second_vertex
