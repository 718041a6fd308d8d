"""Chooses how to answer a k-NN query, and tries harder for the queries that need it."""

import math
from dataclasses import dataclass

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.hashing.probing import MAX_PROBES
from orthoplex_index.points.log import NO_ROWS
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs, knn
from orthoplex_index.search.calibration import MARGINS, Plan
from orthoplex_index.search.exact import scan_each
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn import CANDIDATES, RANK, Effort, Scope
from orthoplex_index.search.scratch import scratch_for
from orthoplex_index.search.screen import screen
from orthoplex_index.settings import SKETCHED_METRICS

EXACT = -1  # in place of the probes of a query that was answered by a scan
_EXACT_PREMIUM = 2.0  # an exact answer is worth this much more time
_QUERIES_A_PIECE = 64
_QUERIES_TO_SCREEN = 8
_RANK_TOLERANCE = 2.5


@dataclass(slots=True)
class Request:
    k: int  # at most the rows selected
    recall: float
    method: str
    probes: int | None


@dataclass(slots=True)
class Found:
    distances: np.ndarray  # (queries, k) float64
    rows: np.ndarray  # (queries, k) int32
    outcomes: np.ndarray  # (queries, 4) int64, by knn's columns

    @classmethod
    def empty(cls, queries: int, k: int) -> "Found":
        shape = (queries, k)
        return cls(np.empty(shape), np.empty(shape, np.int32), np.empty((queries, 4), np.int64))

    def overwrite(self, which: np.ndarray, better: "Found") -> None:
        self.distances[which], self.rows[which] = better.distances, better.rows
        self.outcomes[which] = better.outcomes


def _coarse(value: float) -> float:
    """Rounded up to one of eight steps an octave, so that plans can be remembered."""
    return float(2 ** (math.ceil(8 * math.log2(value) - 1e-9) / 8))


def scan_exactly(
    points: Points, selection: Selection, queries: np.ndarray, k: int, crew: Crew
) -> Found:
    found = Found.empty(len(queries), k)
    found.outcomes[:] = (EXACT, selection.count, selection.count, k)
    if k == 0:
        return found
    is_screened = points.space.metric in SKETCHED_METRICS and selection.count > 16 * k
    if is_screened and len(queries) >= _QUERIES_TO_SCREEN:
        found.distances, found.rows = screen(points, selection.rows, queries, k, crew)
        return found

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        scan_each(
            points.vectors, selection.rows, queries[part], found.distances[part], found.rows[part]
        )

    crew.split(len(queries), min(-(-len(queries) // crew.threads) or 1, _QUERIES_A_PIECE), work)
    return found


def search_with(
    effort: Effort,
    points: Points,
    index: Index,
    selection: Selection,
    queries: np.ndarray,
    k: int,
    crew: Crew,
    own_rows: np.ndarray = NO_ROWS,
) -> Found:
    found = Found.empty(len(queries), k)
    scanned = selection.rows_from(index.tabled if effort.most_probes else 0)
    is_everything = selection.count == selection.span

    def work(start: int, stop: int) -> None:
        knn.search(
            index.searchable,
            points.vectors,
            Scope(selection.bitmap, is_everything, scanned, own_rows[start:stop]),
            effort,
            scratch_for(selection.span, points.space.dim),
            queries[start:stop],
            found.distances[start:stop],
            found.rows[start:stop],
            found.outcomes[start:stop],
        )

    if crew.threads == 1 or len(queries) <= _QUERIES_A_PIECE:
        work(0, len(queries))
    else:
        crew.split(len(queries), _QUERIES_A_PIECE, work)
    return found


class Planner:
    """Rows that a filter or a delete leaves out push the k-th hit further down the full order.

    So the effort is that for its expected rank in the full order. The search reports the rank that
    it saw, and a query whose neighbourhood was left out goes again with more.
    """

    def __init__(
        self, points: Points, index: Index, selection: Selection, request: Request, crew: Crew
    ) -> None:
        self._points, self._index, self._selection = points, index, selection
        self._request, self._crew = request, crew
        # Calibration has not seen the latest changes, so they buy a margin until the next fit.
        unseen = index.fit.changes(points) / points.count
        self._miss = (1 - request.recall) / _coarse(1 + 2 * min(unseen, 1))
        self._wary = unseen > 0.25 or selection.count < 0.9 * points.count

    def run(self, queries: np.ndarray) -> Found:
        request = self._request
        if request.probes is not None:
            return self._with_probes(queries, request.probes)
        thinning = max(self._index.fit.count, self._points.count) / self._selection.count
        return self._at_rank(queries, request.k * _coarse(thinning))

    def _search(self, effort: Effort, queries: np.ndarray) -> Found:
        if self._wary:
            effort = effort._replace(wary=True)
        return search_with(
            effort, self._points, self._index, self._selection, queries, self._request.k, self._crew
        )

    def _choose(self, rank: float) -> Plan | None:
        """A plan through the tables or over all selected sketches; None for an exact scan."""
        calibration, k, matches = self._index.calibration, self._request.k, self._selection.count
        tables, sketches = calibration.plan(k, rank, self._miss), calibration.plan(k, 0, self._miss)
        if not self._index.model.sketcher.lines:
            sketches = None
        if self._request.method == "lsh":
            return tables or sketches
        best, least = None, costs.exact_scan(matches, self._points.space.width) / _EXACT_PREMIUM
        if sketches is not None:
            cost = (
                sketches.cost
                + matches * costs.sketch_rates(self._index.model.sketcher.lines).scanned
            )
            if cost < least:
                best, least = sketches, cost
        return tables if tables is not None and tables.cost < least else best

    def _at_rank(self, queries: np.ndarray, rank: float) -> Found:
        k = self._request.k
        if (plan := self._choose(rank)) is None:
            return scan_exactly(self._points, self._selection, queries, k, self._crew)
        found = self._search(plan.effort, queries)
        if plan.effort.most_probes:
            seen = found.outcomes[:, RANK]
            short = (found.outcomes[:, CANDIDATES] < k) | (seen > _RANK_TOLERANCE * rank + 4)
            if short.any():
                self._wary = True
                further = _coarse(max(4 * rank, 3 * float(np.median(seen[short]))))
                found.overwrite(short, self._at_rank(queries[short], further))
        return found

    def _with_probes(self, queries: np.ndarray, probes: int) -> Found:
        calibration, k = self._index.calibration, self._request.k
        if probes > MAX_PROBES:
            return self._at_rank(queries, 0)
        sketches = calibration.plan(k, 0, self._miss / 4)
        effort = calibration.probing(probes, sketches.effort.margin if sketches else MARGINS[-1])
        # A lower threshold lists more than enough, of which the best are kept.
        threshold = calibration.curve.threshold(1.5 * probes + 8)
        found = self._search(effort._replace(threshold=threshold, most_probes=probes), queries)
        if (dry := found.outcomes[:, CANDIDATES] < k).any():
            found.overwrite(dry, self._with_probes(queries[dry], 8 * probes))
        return found


def find_nearest(
    points: Points,
    index: Index | None,
    selection: Selection,
    queries: np.ndarray,
    request: Request,
    crew: Crew,
) -> Found:
    wants_exact = request.method == "exact" or (request.recall == 1 and request.probes is None)
    if index is None or wants_exact or request.k in (0, selection.count):
        return scan_exactly(points, selection, queries, request.k, crew)
    return Planner(points, index, selection, request, crew).run(queries)
