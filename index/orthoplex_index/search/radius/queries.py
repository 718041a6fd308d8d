"""The radius searches: `near` finds any near point, and `range` finds all of them.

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
from orthoplex_index.search.guarantee import ProbeThreshold
from orthoplex_index.search.index import Index
from orthoplex_index.search.scratch import Scratch, scratch_for
from orthoplex_index.tables.gather import WHOLE_BUCKET, GatherOptions, gather_rows, reset_counters

_WHOLE_BUCKETS = GatherOptions(WHOLE_BUCKET, 1, 0)
_SETTING_UP = 20_000.0  # the cost of what precedes the first probe


@dataclass(slots=True)
class Candidates:
    rows: np.ndarray  # int32, the most promising first
    probes: int | None = None  # None for a scan
    failure_bound: float = 0.0

    def stats(self, verified: int) -> Stats:
        return Stats("exact" if self.probes is None else "lsh", self.probes or 0, verified)


@dataclass(slots=True)
class Within:
    rows: np.ndarray  # int32, nearest first
    distances: np.ndarray
    truncated: bool
    failure_bound: float
    stats: Stats


def _project(
    index: Index, query: np.ndarray, radius: float, failure_probability: float
) -> tuple[np.ndarray, ProbeThreshold | None]:
    """The query as the polytopes take it, and the score down to which buckets must be probed."""
    model, guarantee = index.model, index.model.guarantee
    placed = centred(model.frame, query[None])
    rotated, norms = rotated_of(model.hash, placed)
    length, norm = float(placed.lengths[0]), float(norms[0])
    if (separation := guarantee.separation(radius, length, norm, index.segments)) is None:
        return rotated[0], None
    return rotated[0], guarantee.threshold_for(separation, failure_probability)


def _gather(index: Index, selection: Selection, scratch: Scratch, probes: int) -> np.ndarray:
    """The selected rows in the listed buckets, those of the best bucket first."""
    best_first = scratch.probing.probes[np.argsort(scratch.probing.costs[:probes])]
    rows = scratch.candidates.rows
    reset_counters(scratch.gathering)
    count, _ = gather_rows(
        index.arrays.segments, best_first, _WHOLE_BUCKETS, scratch.gathering, rows
    )
    rows = rows[:count]
    return rows[selection.holds(rows)] if selection.count < selection.span else rows


def candidates_within(
    points: Points,
    index: Index | None,
    selection: Selection,
    query: np.ndarray,
    radius: float,
    failure_probability: float,
) -> Candidates:
    """Rows among which any one point within `radius` is, but for that probability.

    They are all the selected rows when a scan is cheaper, or is the only way to that probability.
    """
    width = points.space.width
    budget = costs.exact_scan(selection.count, width) - _SETTING_UP
    if index is None or failure_probability == 0 or points.space.metric == "dot" or budget <= 0:
        return Candidates(selection.rows)

    rotated, threshold = _project(index, query, radius, failure_probability)
    if threshold is None:
        return Candidates(selection.rows)

    scratch = scratch_for(points.rows, points.space.dim)
    probes = choose_probes(index.model.hash, rotated, np.float32(threshold.score), scratch.probing)
    if probes >= MAX_PROBES or probes * costs.PROBE > budget:
        return Candidates(selection.rows)

    rows = _gather(index, selection, scratch, probes)
    if costs.exact_distances(len(rows), width) > budget:
        return Candidates(selection.rows)
    rows = np.concatenate([rows, selection.rows_from(index.hashed_rows)])
    return Candidates(rows, probes, threshold.failure_bound)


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
