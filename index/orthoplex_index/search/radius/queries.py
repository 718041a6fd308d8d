"""Searches by radius: any near point, or all of them.

Nothing but the choice of buckets can lose a point. They are read whole, no sketch prunes what they
hold, every candidate's distance is exact, and rows that are in no table yet are all candidates.
"""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.hashing.probing import MAX_PROBES, choose_probes
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.results import Stats
from orthoplex_index.search import costs
from orthoplex_index.search.batch_steps import centred, rotated_of
from orthoplex_index.search.exact.scan import first_within, nearest_within
from orthoplex_index.search.index import Index
from orthoplex_index.search.scratch import scratch_for
from orthoplex_index.tables.gather import WHOLE_BUCKET, GatherOptions, gather_rows

_EVERYTHING = GatherOptions(WHOLE_BUCKET, 1, 0)
_SETTING_UP = 20_000.0  # the cost of what precedes the first probe


@dataclass(slots=True)
class Candidates:
    rows: np.ndarray  # int32, the most promising first
    probes: int | None = None  # None for a scan
    failure_bound: float = 0.0

    def stats(self, looked_at: int) -> Stats:
        return Stats("exact" if self.probes is None else "lsh", self.probes or 0, looked_at)


@dataclass(slots=True)
class Within:
    rows: np.ndarray  # int32, nearest first
    distances: np.ndarray
    truncated: bool
    failure_bound: float
    stats: Stats


def _hashed(
    points: Points,
    index: Index,
    selection: Selection,
    query: np.ndarray,
    radius: float,
    failure_probability: float,
) -> Candidates | None:
    """None if a scan is cheaper, or the only way to that probability."""
    model, width = index.model, points.space.width
    budget = costs.exact_scan(selection.count, width) - _SETTING_UP
    if budget <= 0:
        return None
    placed = centred(model.frame, query[None])
    rotated, norms = rotated_of(model.hash, placed)
    separation = model.guarantee.separation(
        radius, float(placed.lengths[0]), float(norms[0]), index.segments
    )
    if separation is None or not (
        assurance := model.guarantee.threshold_for(separation, failure_probability)
    ):
        return None
    scratch = scratch_for(points.rows, points.space.dim)
    count = choose_probes(model.hash, rotated[0], np.float32(assurance.threshold), scratch.probing)
    if count >= MAX_PROBES or count * costs.PROBE > budget:
        return None
    probes = scratch.probing.probes[np.argsort(scratch.probing.costs[:count])]
    gathered, _ = gather_rows(
        index.searchable.segments, probes, _EVERYTHING, scratch.gathering, scratch.rows[0]
    )
    rows = scratch.rows[0, :gathered]
    if selection.count < selection.span:
        rows = rows[selection.holds(rows)]
    if costs.reranking(len(rows), width) > budget:
        return None
    rows = np.concatenate([rows, selection.rows_from(index.hashed_rows)])
    return Candidates(rows, count, assurance.failure_bound)


def candidates_within(
    points: Points,
    index: Index | None,
    selection: Selection,
    query: np.ndarray,
    radius: float,
    failure_probability: float,
) -> Candidates:
    """Rows among which any one point within `radius` is, but for that probability."""
    if index is None or failure_probability == 0 or points.space.metric == "dot":
        return Candidates(selection.rows)
    return _hashed(points, index, selection, query, radius, failure_probability) or Candidates(
        selection.rows
    )


def find_near(points: Points, candidates: Candidates, query: np.ndarray, reach: float) -> Within:
    at, distance = first_within(points.vectors, candidates.rows, query, reach)
    hit = candidates.rows[at : at + 1]
    failure_bound = 0.0 if len(hit) else candidates.failure_bound
    return Within(hit, np.array([distance]), False, failure_bound, candidates.stats(at + len(hit)))


def find_in_range(
    points: Points, candidates: Candidates, query: np.ndarray, radius: float, limit: int
) -> Within:
    rows = candidates.rows
    size = max(min(limit, len(rows)), 1)
    distances, nearest = np.empty(size), np.empty(size, np.int32)
    within = nearest_within(points.vectors, rows, query, radius, distances, nearest)
    stats = candidates.stats(len(rows))
    return Within(
        nearest[:within], distances[:within], within > limit, candidates.failure_bound, stats
    )
