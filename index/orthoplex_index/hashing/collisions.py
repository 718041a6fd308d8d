"""Simulations of the real hash on random pairs: how often they collide."""

import numpy as np

from orthoplex_index.hashing.placement import VERTEX_MASK, best_vertices
from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, coordinates
from orthoplex_index.simd import (
    LANES,
    TILE,
    kernel,
    multiply,
    store,
    zeros,
)

Pairs = tuple[np.ndarray, np.ndarray]  # queries and points, (n, r), as the reduction would give


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)


def pairs_at_angle(rng: np.random.Generator, count: int, size: int, angle: float) -> Pairs:
    queries, away = rng.standard_normal((2, count, size), np.float32)
    queries = _unit(queries)
    away = _unit(away - np.einsum("ij,ij->i", away, queries)[:, None] * queries)
    return queries, float(np.cos(angle)) * queries + float(np.sin(angle)) * away


def pairs_of_bits(
    rng: np.random.Generator, count: int, size: int, differing: float, dim: int
) -> Pairs:
    """What `shuffled_bits` makes of any two codes that differ in that many of `dim` bits."""
    seen = rng.hypergeometric(size, dim - size, min(int(differing), dim), count)
    flipped = rng.permuted(np.arange(size) < seen[:, None], axis=1)
    queries = rng.choice([-1, 1], (count, size)) / np.sqrt(size)
    return queries, np.where(flipped, -queries, queries)


def _rotated(hash: Hash, reduced: np.ndarray) -> np.ndarray:
    out = np.empty((len(reduced), len(hash.rotation) * TILE), np.float32)
    multiply(np.ascontiguousarray(reduced, np.float32), len(reduced), hash.rotation, out)
    return out


@kernel
def _home_vertices(hash: Hash, rotated: np.ndarray, buffers: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(out)):
        for half in range(out.shape[1] // LANES):
            coordinates(hash, rotated[number], half, buffers[0], buffers[1])
            vertices = best_vertices(buffers[1], hash.polytope_dim)[0] & VERTEX_MASK
            store(out[number], half * LANES, vertices)


def nearest_vertices(hash: Hash, rotated: np.ndarray) -> np.ndarray:
    """(n, 32): each row's vertex in every polytope of the first group."""
    out = np.empty((len(rotated), 2 * LANES), np.int32)
    _home_vertices(hash, rotated, zeros((2, MAX_SIZE, LANES), np.float32), out)
    return out


def collision_rate(hash: Hash, pairs: Pairs) -> float:
    """How often one polytope gives both of a pair the same vertex."""
    queries, points = (nearest_vertices(hash, _rotated(hash, each)) for each in pairs)
    return float(np.mean(queries == points))
