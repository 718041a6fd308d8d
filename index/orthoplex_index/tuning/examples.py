"""Stored points that stand in for queries, each with its exact neighbours other than itself."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.points.view import Points
from orthoplex_index.search.calibration import RANKS
from orthoplex_index.search.runners import scan_exactly
from orthoplex_index.tuning.sampling import distinct_rows

EXAMPLES = 768
DEEP_EXAMPLES = 96  # the first ones have RANKS[-1] neighbours; a mean over so many is steady
SHALLOW_DEPTH = 30


@dataclass(frozen=True)
class Examples:
    rows: np.ndarray  # (n,) int32
    queries: np.ndarray  # (n, width) float32
    neighbours: np.ndarray  # (n, depth) int32, nearest first; -1 beyond those that are known
    distances: np.ndarray  # (n, depth) float64

    def known_to(self, rank: int) -> int:
        """How many examples, from the first on, know that many neighbours."""
        if rank > self.neighbours.shape[1]:
            return 0
        return int(np.count_nonzero(self.neighbours[:, rank - 1] >= 0))


def draw_examples(points: Points, rng: np.random.Generator, crew: Crew) -> Examples:
    rows = distinct_rows(points, EXAMPLES, rng)
    queries = points.read_vectors(rows)
    depth = min(RANKS[-1], points.count - 1)
    neighbours = np.full((len(rows), depth), -1, np.int32)
    distances = np.full((len(rows), depth), np.inf)
    parts = (slice(DEEP_EXAMPLES), depth), (slice(DEEP_EXAMPLES, None), min(SHALLOW_DEPTH, depth))
    for part, k in parts:
        found = scan_exactly(points, points.alive, queries[part], k + 1, crew)
        found.drop(rows[part])
        neighbours[part, :k], distances[part, :k] = found.rows, found.distances
    return Examples(rows, queries, neighbours, distances)
