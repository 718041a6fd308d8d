"""Sample queries, which stand in for real ones: stored points, and vectors made from them.

Each has its exact neighbours. The points that it was made from are hidden from its search, as
finding them, or following their links, says nothing about a new query.
"""

from dataclasses import dataclass, replace

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search.batch_steps import centred
from orthoplex_index.search.knn.inputs import RANKS
from orthoplex_index.search.knn.runner import scan_exactly
from orthoplex_index.tables.copies import MANY_COPIES
from orthoplex_index.tables.fingerprints import fingerprints_of
from orthoplex_index.tuning.sampling import distinct_rows

SAMPLE_QUERIES = 1024
DEEP_QUERIES = 96  # the first ones have RANKS[-1] neighbours; a mean over so many is steady
SHALLOW_DEPTH = 100
_FAR_QUERIES = 192  # of each group
# (points that are added up, share of noise). Short texts are like blends of unrelated passages.
_BLENDS, _NOISY = ((2, 0.0), (4, 0.0)), ((1, 0.5), (1, 0.75))
_FEWEST = 64
_MOST_COPIES = 48  # near copies of one point that are recognised as such
_COPY_GAP = 3.0  # the ratio of squared distances that sets near copies apart from other neighbours
_COPIES_MATTER = 0.1  # the share of points with near copies from which they are allowed for


@dataclass(frozen=True)
class SampleQueries:
    queries: np.ndarray  # (n, width) float32
    hidden: np.ndarray  # (n, any) int32: rows that a query must not see; then -1
    neighbours: np.ndarray  # (n, depth) int32, nearest first; -1 beyond those that are known
    distances: np.ndarray  # (n, depth) float64
    selection: Selection  # where neighbours are sought

    def known_to(self, rank: int) -> int:
        """How many of them, from the first on, know that many neighbours."""
        if rank > self.neighbours.shape[1]:
            return 0
        return int(np.count_nonzero(self.neighbours[:, rank - 1] >= 0))

    def hiding(self, rows: np.ndarray, depth: int) -> "SampleQueries":
        """With these rows hidden too, (n, any), and with at most `depth` neighbours left."""
        is_hidden = (self.neighbours[:, :, None] == rows[:, None]).any(axis=2)
        kept = np.argsort(is_hidden | (self.neighbours < 0), axis=1, kind="stable")[:, :depth]
        neighbours = np.take_along_axis(np.where(is_hidden, -1, self.neighbours), kept, axis=1)
        distances = np.take_along_axis(self.distances, kept, axis=1)
        hidden = np.hstack([self.hidden, rows])
        return replace(self, hidden=hidden, neighbours=neighbours, distances=distances)


def _answered(
    points: Points,
    selection: Selection,
    queries: np.ndarray,
    depths: np.ndarray,
    executor: Executor,
) -> SampleQueries:
    depths = np.minimum(depths, selection.count)
    neighbours = np.full((len(queries), depths.max()), -1, np.int32)
    distances = np.full(neighbours.shape, np.inf)
    for k in np.unique(depths).tolist():
        found = scan_exactly(points, selection, queries[depths == k], k, executor)
        neighbours[depths == k, :k], distances[depths == k, :k] = found.rows, found.distances
    return SampleQueries(
        queries, np.empty((len(queries), 0), np.int32), neighbours, distances, selection
    )


def _without_copies(points: Points, rows: np.ndarray) -> tuple[np.ndarray, Selection]:
    """Each row's oldest exact copies, then -1; and the live rows less all but the first of those.

    Any more copies than are listed have no links, so a search gains nothing from meeting them.
    """
    alive = points.alive.rows
    every, wanted = fingerprints_of(points.vectors, alive), fingerprints_of(points.vectors, rows)
    is_copy = np.isin(every, wanted)
    order = np.argsort(every[is_copy], kind="stable")
    copies, theirs = alive[is_copy][order], every[is_copy][order]
    if len(np.unique(theirs)) < _FEWEST:
        return rows[:, None], points.alive
    places = np.searchsorted(theirs, wanted)[:, None] + np.arange(MANY_COPIES - 1)
    is_listed = places < np.searchsorted(theirs, wanted, "right")[:, None]
    oldest = np.where(is_listed, copies.take(places, mode="clip"), -1)
    return oldest, points.alive.changed(0, np.setdiff1d(copies, oldest[:, 0]))


def _near_copies(points: Points, samples: SampleQueries, most: int) -> np.ndarray:
    """(n, most) rows, then -1: the neighbours before the last wide gap in their distances."""
    rows, squares = samples.neighbours[:, : most + 1], samples.distances[:, : most + 1]
    if points.space.metric == "dot":  # which says nothing of how alike two vectors are
        pairs = zip(samples.queries, np.ascontiguousarray(rows), strict=True)
        squares = np.array(
            [
                np.square(points.read_vectors(its) - query, dtype=float).sum(axis=1)
                for query, its in pairs
            ]
        )
        rows, squares = np.take_along_axis(rows, squares.argsort(axis=1), axis=1), np.sort(squares)
    elif points.space.metric in ("euclidean", "manhattan"):
        squares = squares**2
    is_gap = squares[:, 1:] > _COPY_GAP * squares[:, :-1]
    is_before_gap = np.logical_or.accumulate(is_gap[:, ::-1], axis=1)[:, ::-1]
    return np.where(is_before_gap, rows[:, :most], -1)


def draw_sample_queries(
    points: Points, rng: np.random.Generator, executor: Executor
) -> list[SampleQueries]:
    """Stored points. If many have near copies, there are two groups: without those, and with."""
    own, selection = _without_copies(points, distinct_rows(points, SAMPLE_QUERIES, rng))
    rows = own[:, 0].copy()
    spare = min(_MOST_COPIES, selection.count // 4)
    depth = min(RANKS[-1], selection.count - 1 - spare)
    depths = np.where(np.arange(len(rows)) < DEEP_QUERIES, depth, min(SHALLOW_DEPTH, depth))
    answered = _answered(points, selection, points.read_vectors(rows), depths + spare + 1, executor)
    stored = answered.hiding(own, depth + spare)
    copies = _near_copies(points, stored, spare)
    groups = [stored.hiding(copies[:, :0], depth)]
    if (copies[:, 0] >= 0).mean() >= _COPIES_MATTER:
        groups.insert(0, stored.hiding(copies, depth))
    for group in groups:
        group.neighbours[DEEP_QUERIES:, SHALLOW_DEPTH:] = -1
    return groups


def _mixed(
    points: Points,
    frame: Frame,
    stored: SampleQueries,
    recipes: tuple[tuple[int, float], ...],
    rng: np.random.Generator,
    executor: Executor,
) -> SampleQueries:
    dim, (parts, noise) = points.space.dim, np.resize(recipes, (_FAR_QUERIES, 2)).T[:, :, None]
    sources = rng.integers(len(stored.queries), size=(_FAR_QUERIES, int(parts.max())))
    sources = np.where(np.arange(sources.shape[1]) < parts, sources, sources[:, :1])
    directions, lengths = centred(frame, stored.queries[sources.ravel()])
    gaps = (directions[:, :dim] * np.minimum(lengths, 4)[:, None]).reshape(*sources.shape, dim)
    blends = (gaps * (np.arange(sources.shape[1]) < parts)[:, :, None]).sum(axis=1)
    mixed = blends * np.sqrt((1 - noise) / parts) + rng.normal(size=blends.shape) * np.sqrt(
        noise / dim
    )
    queries = (frame.centre + frame.scale * mixed).astype(np.float32)
    queries[~queries.any(axis=1)] = stored.queries[0]  # a zero vector has no cosine
    hidden = stored.hidden[sources].reshape(_FAR_QUERIES, -1)
    depth = min(SHALLOW_DEPTH, stored.neighbours.shape[1])
    depths = np.full(_FAR_QUERIES, depth + (hidden >= 0).sum(axis=1).max())
    return _answered(points, stored.selection, queries, depths, executor).hiding(hidden, depth)


def far_queries(
    points: Points,
    frame: Frame,
    stored: SampleQueries,
    rng: np.random.Generator,
    executor: Executor,
) -> list[SampleQueries]:
    """Queries that are less like the points than those are like each other, as real ones often are.

    One group blends several points, and the other adds noise to one.
    """
    return [_mixed(points, frame, stored, each, rng, executor) for each in (_BLENDS, _NOISY)]
