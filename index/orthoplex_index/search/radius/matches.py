"""The points that a batch of radius searches found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthoplex_index.results import Stats

# What one query did: the blocks of signs that it read, and the distances that it computed.
RADIUS_STATS = np.dtype([(name, np.int64) for name in ("is_hashed", "probes", "candidates")])


@dataclass
class Matches:
    """A list in order of query, then distance, then row."""

    queries: np.ndarray  # (m,) int32: the number of the query
    rows: np.ndarray  # (m,) int32
    distances: np.ndarray  # (m,) float64
    truncated: np.ndarray  # (queries,) bool: whether it found more than its limit
    failure_bound: float
    work: np.ndarray  # (queries,) RADIUS_STATS

    @cached_property
    def bounds(self) -> np.ndarray:
        """Query i has the matches from `bounds[i]` to `bounds[i + 1]`."""
        return self.queries.searchsorted(np.arange(len(self.work) + 1, dtype=np.int32))

    def stats(self, number: int) -> Stats:
        is_hashed, probes, candidates = self.work.item(number)
        return Stats("lsh" if is_hashed else "exact", probes, candidates)
