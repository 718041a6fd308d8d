"""Exact search for many queries at once.

A matrix product in int16 gives a lower bound on every distance, rounding errors included. Only a
row whose bound could beat a query's k-th distance has its exact distance computed.
"""

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import MAX_LENGTH, Frame
from orthoplex_index.points.distances import distance
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.points.view import Points
from orthoplex_index.schema.space import COSINE, DOT, Space
from orthoplex_index.search.batch_steps import centred, projected
from orthoplex_index.search.exact import heap
from orthoplex_index.simd import (
    LANES,
    TILE,
    kernel,
    load16,
    lowest_bit,
    mask_bits,
    round_up,
    tiled_units,
    unit_error,
)

_QUERY_WORDS = 1 << 19  # of the queries that share a pass over the rows
_ROWS_A_STEP = 128


@kernel
def _offer_promising(
    vectors: Vectors,
    rows: np.ndarray,
    lengths: np.ndarray,
    cosines: np.ndarray,
    scale: float,
    slack: np.float32,
    queries: np.ndarray,
    squared_norms: np.ndarray,
    query_lengths: np.ndarray,
    limits: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """`limits` holds the queries' k-th distances, in the units of the bounds."""
    for number in range(len(rows)):
        row, length = rows[number], lengths[number]
        for first in range(0, len(queries), LANES):
            cosine, other = load16(cosines[number], first), load16(query_lengths, first)
            if vectors.metric == DOT:
                bound = (cosine + slack) * other * -length
            else:
                bound = (other * other + length * length) * (1 - slack) - cosine * other * (
                    2 * length
                )
            promising = mask_bits(bound - 1e-30 <= load16(limits, first))
            if length >= np.float32(MAX_LENGTH):  # its length was clipped, so the bound is void
                promising = 0xFFFF
            promising &= (1 << min(LANES, len(queries) - first)) - 1
            while promising:
                at = first + lowest_bit(promising)
                promising &= promising - 1
                found = distance(vectors, row, row, queries[at], squared_norms[at])
                heap.offer(distances[at], nearest[at], found, row)
                kth = distances[at, 0]
                if kth == 0 and vectors.metric != DOT:  # a later row cannot even win a tie
                    kth = -np.inf
                elif vectors.metric == COSINE:
                    kth = 2 * kth + 1e-14  # an exact cosine distance has rounding errors too
                elif vectors.metric != DOT:
                    kth *= kth
                limits[at] = kth / (scale * scale)


def _frame_around(space: Space, queries: np.ndarray) -> Frame:
    """No query is farther than 1 from its centre."""
    wide = queries.astype(np.float64)
    if space.metric == "cosine":
        wide /= np.linalg.norm(wide, axis=1, keepdims=True)
    centre = wide.mean(axis=0).astype(np.float32) * (space.metric != "dot")
    radius = float(np.linalg.norm(wide - centre, axis=1).max())
    return Frame(centre, radius if radius > 1e-20 else 1.0, space.code)


def _scan_part(
    points: Points,
    rows: np.ndarray,
    queries: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
    executor: Executor,
) -> None:
    frame = _frame_around(points.space, queries)
    directions, lengths = centred(frame, queries)
    tiles = tiled_units(directions[:, : points.space.dim].T)
    squared_norms = np.array([dot_product(query, query) for query in queries])
    query_lengths, limits = np.full((2, round_up(len(queries), LANES)), np.inf, np.float32)
    query_lengths[: len(queries)] = lengths
    distances[:], nearest[:] = np.inf, -1
    for start in range(0, len(rows), _ROWS_A_STEP):
        executor.check()
        some = rows[start : start + _ROWS_A_STEP]
        directions, lengths = centred(frame, points.read_vectors(some))
        cosines = projected(directions, tiles)
        _offer_promising(
            points.vectors,
            some,
            lengths,
            cosines,
            frame.scale,
            np.float32(unit_error(points.space.dim)),
            queries,
            squared_norms,
            query_lengths,
            limits,
            distances,
            nearest,
        )
    for number in range(len(queries)):
        heap.sort(distances[number], nearest[number])


def scan_with_bounds(
    points: Points, rows: np.ndarray, queries: np.ndarray, k: int, executor: Executor
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and rows of the k nearest among `rows`, each (len(queries), k); k <= len(rows)."""
    distances, nearest = np.empty((len(queries), k)), np.empty((len(queries), k), np.int32)
    share = round_up(-(-len(queries) // executor.threads), TILE)
    piece = min(share, round_up(_QUERY_WORDS // points.space.dim, TILE), 1024)
    executor.split(
        len(queries),
        piece,
        lambda a, b: _scan_part(points, rows, queries[a:b], distances[a:b], nearest[a:b], executor),
    )
    return distances, nearest
