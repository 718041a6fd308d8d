"""Sample queries: stored points that stand in for real queries, with their exact neighbours."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search.knn.calibration import RANKS
from orthoplex_index.search.knn.runner import scan_exactly
from orthoplex_index.tables.fingerprints import fingerprints_of
from orthoplex_index.tuning.sampling import distinct_rows

SAMPLE_QUERIES = 768
DEEP_QUERIES = 96  # the first ones have RANKS[-1] neighbours; a mean over so many is steady
SHALLOW_DEPTH = 100
_FEWEST = 64


@dataclass(frozen=True)
class SampleQueries:
    rows: np.ndarray  # (n,) int32
    queries: np.ndarray  # (n, width) float32
    neighbours: np.ndarray  # (n, depth) int32, nearest first; -1 beyond those that are known
    distances: np.ndarray  # (n, depth) float64
    selection: Selection  # where neighbours are sought

    def known_to(self, rank: int) -> int:
        """How many of them, from the first on, know that many neighbours."""
        if rank > self.neighbours.shape[1]:
            return 0
        return int(np.count_nonzero(self.neighbours[:, rank - 1] >= 0))


def _without_copies(points: Points, rows: np.ndarray) -> tuple[np.ndarray, Selection]:
    """The oldest copy of each query, and the live rows less its other copies.

    A copy shares all of a query's buckets, so finding it says nothing about a new query.
    """
    alive = points.alive.rows
    fingerprints, wanted = (
        fingerprints_of(points.vectors, alive),
        fingerprints_of(points.vectors, rows),
    )
    is_copy = np.isin(fingerprints, wanted)
    found, firsts = np.unique(fingerprints[is_copy], return_index=True)
    if len(found) < _FEWEST:
        return rows, points.alive
    oldest = alive[is_copy][firsts]
    others = np.setdiff1d(alive[is_copy], oldest)
    return oldest[np.searchsorted(found, wanted)], points.alive.changed(0, others)


def draw_sample_queries(
    points: Points, rng: np.random.Generator, executor: Executor
) -> SampleQueries:
    rows, selection = _without_copies(points, distinct_rows(points, SAMPLE_QUERIES, rng))
    queries = points.read_vectors(rows)
    depth = min(RANKS[-1], selection.count - 1)
    neighbours = np.full((len(rows), depth), -1, np.int32)
    distances = np.full((len(rows), depth), np.inf)
    parts = (slice(DEEP_QUERIES), depth), (slice(DEEP_QUERIES, None), min(SHALLOW_DEPTH, depth))
    for part, k in parts:
        found = scan_exactly(points, selection, queries[part], k + 1, executor)
        found.drop(rows[part])
        neighbours[part, :k], distances[part, :k] = found.rows, found.distances
    return SampleQueries(rows, queries, neighbours, distances, selection)
