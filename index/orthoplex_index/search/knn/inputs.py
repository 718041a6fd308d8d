"""The arguments of the k-NN kernel: what is searched, how hard, and where the results go."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.points.vectors import Vectors
from orthoplex_index.sketches.records import Sketcher
from orthoplex_index.tables.gather import GatherOptions

# What one query did. With no row excluded, its hits would be about as hard to find as the `rank`
# nearest: that is twice the place of the middle hit in the order of all rows.
QUERY_STATS = np.dtype([(name, np.int64) for name in ("probes", "candidates", "rescored", "rank")])


class IndexArrays(NamedTuple):
    """An index, in the form that kernels take."""

    frame: Frame
    hash: Hash
    sketcher: Sketcher
    fine_sketcher: Sketcher
    records: np.ndarray  # (rows, bytes) uint8: the sketches
    fine_records: np.ndarray  # the same for the 8-bit codes; empty for narrow vectors
    segments: np.ndarray  # of SEGMENT_HANDLES
    fingerprints: np.ndarray  # the fingerprint table


class Effort(NamedTuple):
    """How hard a query searches."""

    threshold: float  # the least score of a probed bucket
    most_probes: int  # 0 leaves the tables out
    gathering: GatherOptions
    margin: float  # in standard errors: how far beyond the k-th best an estimate is still rescored
    distrust_bias: bool  # whether the rerank ignores that estimates have been running low


class Scope(NamedTuple):
    """Which rows may be answers."""

    bitmap: np.ndarray
    is_everything: bool
    scanned: np.ndarray  # int32: selected rows that are candidates without being gathered


class Search(NamedTuple):
    """All that the queries of one request share."""

    index: IndexArrays  # type: ignore[assignment]
    vectors: Vectors
    scope: Scope
    effort: Effort
    k: int


class Batch(NamedTuple):
    """Queries and the room for their results, with a row for each query."""

    queries: np.ndarray  # (n, width) float32
    own_rows: np.ndarray  # (n,) int32: a row for each query to pass over; empty if there are none
    distances: np.ndarray  # (n, k) float64
    rows: np.ndarray  # (n, k) int32; -1 where there were fewer than k candidates
    stats: np.ndarray  # (n,) QUERY_STATS
