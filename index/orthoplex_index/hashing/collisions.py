"""Simulations of the real hash on random pairs: how often they collide, and how deep to probe."""

import numpy as np

from orthoplex_index.hashing.placement import VERTEX_MASK, best_vertices
from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, coordinates, group_count
from orthoplex_index.simd import (
    INFINITY,
    LANES,
    TILE,
    Vector,
    gather,
    inline,
    kernel,
    lane_numbers,
    largest,
    multiply,
    select,
    splat,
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


def pairs_of_fourier_features(
    rng: np.random.Generator, count: int, size: int, apart: float
) -> Pairs:
    """What `cauchy_fourier_features` makes of any two points that far apart."""
    phases = rng.uniform(0, 2 * np.pi, (count, size))
    shifts = apart * rng.standard_cauchy((count, size))
    return _unit(np.cos(phases)), _unit(np.cos(phases + shifts))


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


@inline
def _home_vertex(hash: Hash, rotated: np.ndarray, half: int, buffers: np.ndarray) -> Vector:
    """Leaves the coordinates in `buffers[1]`."""
    coordinates(hash, rotated, half, buffers[0], buffers[1])
    return best_vertices(buffers[1], hash.polytope_dim)[0] & VERTEX_MASK


@kernel
def _best_scores(
    hash: Hash, queries: np.ndarray, points: np.ndarray, buffers: np.ndarray, out: np.ndarray
) -> None:
    for number in range(len(out)):
        out[number] = -np.inf
        for group in range(group_count(hash)):
            in_use = lane_numbers() < hash.tables - group * LANES
            score = select(in_use, splat(np.float32(0)), -INFINITY)
            for half in range(2 * group, 2 * group + 2):
                vertex = _home_vertex(hash, points[number], half, buffers)
                coordinates(hash, queries[number], half, buffers[0], buffers[1])
                value = gather(buffers[1], (vertex >> 1) * LANES + lane_numbers())
                towards = select(vertex & 1 > 0, 0 - value, value)
                score += select(towards > 0, towards, -INFINITY)
            out[number] = max(out[number], largest(score))


def finding_thresholds(hash: Hash, pairs: Pairs) -> np.ndarray:
    """For each pair, the highest threshold at which the query probes a home bucket of the point."""
    out = np.empty(len(pairs[0]), np.float32)
    buffers = zeros((2, MAX_SIZE, LANES), np.float32)
    _best_scores(hash, _rotated(hash, pairs[0]), _rotated(hash, pairs[1]), buffers, out)
    return out


@kernel
def _home_vertices(hash: Hash, rotated: np.ndarray, buffers: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(out)):
        for half in range(out.shape[1] // LANES):
            store(out[number], half * LANES, _home_vertex(hash, rotated[number], half, buffers))


def nearest_vertices(hash: Hash, rotated: np.ndarray) -> np.ndarray:
    """(n, 32): each row's vertex in every polytope of the first group."""
    out = np.empty((len(rotated), 2 * LANES), np.int32)
    _home_vertices(hash, rotated, zeros((2, MAX_SIZE, LANES), np.float32), out)
    return out


def collision_rate(hash: Hash, pairs: Pairs) -> float:
    """How often one polytope gives both of a pair the same vertex."""
    queries, points = (nearest_vertices(hash, _rotated(hash, each)) for each in pairs)
    return float(np.mean(queries == points))
