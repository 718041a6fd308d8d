"""The points that a batch of radius searches found."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthoplex_index.results import Stats
from orthoplex_index.search.radius.kernel import Found


@dataclass
class Matches:
    """A list in order of query, then distance, then row."""

    queries: np.ndarray  # (m,) int32: the number of the query
    rows: np.ndarray  # (m,) int32
    distances: np.ndarray  # (m,) float64
    truncated: np.ndarray  # (queries,) bool: whether it found more than its limit
    failure_bound: float  # 0 after an exact scan
    work: np.ndarray  # (queries,) records that count each one's `probes` and `candidates`
    is_exact: bool

    @cached_property
    def bounds(self) -> np.ndarray:
        """Query i has the matches from `bounds[i]` to `bounds[i + 1]`."""
        return self.queries.searchsorted(np.arange(len(self.work) + 1, dtype=np.int32))

    def stats(self, number: int) -> Stats:
        work = self.work[number]
        return Stats(
            "exact" if self.is_exact else "lsh", int(work["probes"]), int(work["candidates"])
        )


def nearest_of(parts: Sequence[Found], limit: int) -> Found:
    """All the parts in the order of `Matches`, with only the first `limit` of each query."""
    queries, rows, distances = (
        parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    )
    order = np.lexsort((rows, distances, queries))
    if len(order) > limit:
        in_order = queries[order]
        order = order[np.arange(len(order)) - in_order.searchsorted(in_order) < limit]
    return Found(queries[order], rows[order], distances[order])
