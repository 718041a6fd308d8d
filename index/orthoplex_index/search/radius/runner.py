"""Runs the radius kernel for a batch of queries, on several threads and in bounded memory."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.search.radius.kernel import Found, Queries, Source, search_radius
from orthoplex_index.search.radius.matches import nearest_of
from orthoplex_index.search.radius.rows import MatrixRows
from orthoplex_index.search.radius.screening import Screen, empty_query_codes
from orthoplex_index.search.signs.blocks import BLOCK_ROWS, GROUP, Signs
from orthoplex_index.search.signs.counting import Readings, choose_planes, empty_readings
from orthoplex_index.search.signs.thresholds import Thresholds, stage_levels, thresholds_for
from orthoplex_index.simd import LANES, FixedSignature, by_reference, unit_error
from orthoplex_index.sketches.records import NO_SKETCHER, no_records

_QUERIES_A_PASS = 1024
_LEAST_A_THREAD = 16
_QUERIES_A_PROJECTION = 64
_MATCHES_A_CALL = 8192
_NO_THRESHOLDS = Thresholds(np.empty((0, 0), np.int32), np.empty((0, 0), np.int32), 0.0)
_NO_SCREEN = Screen(Frame(np.empty(0, np.float32), 1.0, 0), NO_SKETCHER, no_records(NO_SKETCHER))
_NO_MATCHES = Found(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))

_search_radius = FixedSignature(search_radius)


class Goal(NamedTuple):
    """Which matches are wanted."""

    limit: int  # the nearest so many of each query
    factor: float = 1.0  # a candidate is a match within this many times the radius
    enough: int = UNLIMITED  # matches, after which a query's search ends
    most: int = UNLIMITED  # matches in all, beyond which the batch is given up


class RadiusScan:
    """A search by signs at one failure probability; or, without signs, an exact one."""

    def __init__(
        self,
        points: Points | MatrixRows,
        selection: Selection,
        signs: Signs | None,
        index: Index | None,
        failure_probability: float,
    ) -> None:
        space, thresholds = points.space, _NO_THRESHOLDS
        if signs is not None:
            thresholds = thresholds_for(signs.planes.family, failure_probability)
        self.failure_bound, self.is_exact = thresholds.failure_bound, signs is None
        self._points, self._signs = points, signs  # they own the memory behind the handles
        self._screen, row_cost = _NO_SCREEN, costs.exact_distances(1, space.width)
        # Under dot, a record lacks the length that the bound needs.
        if index is not None and index.records.fine_codes.size and space.metric != "dot":
            model, row_cost = index.model, costs.rescoring(1, space.width)
            self._screen = Screen(model.frame, model.fine_sketcher, index.records.fine_codes)
        source = Source(
            vectors=points.vectors,
            serials=points.serials,
            bitmap=selection.bitmap,
            scanned=selection.rows_from(signs.stop if signs else 0),
            groups=signs.groups if signs else np.empty(0, GROUP),
            screen=self._screen,
            block_bytes=signs.planes.count * BLOCK_ROWS // 8 if signs else 0,
            frame=signs.planes.frame if signs else _NO_SCREEN.frame._replace(metric=space.code),
            span=signs.planes.span if signs else 0.0,
            rounding=unit_error(space.dim),
            planes_a_row=round(row_cost / costs.PLANE / 2),
            count_thresholds=thresholds.counts,
            key_thresholds=thresholds.keys,
        )
        self._source = by_reference(source)

    def run(
        self, queries: np.ndarray, states: np.ndarray, goal: Goal, executor: Executor
    ) -> Found | None:
        """Matches in their final order. `states` has a record for each query, which is updated."""
        if len(queries) <= _LEAST_A_THREAD:
            return self._run(queries, states, goal, [0]) if len(queries) else _NO_MATCHES
        parts: dict[int, Found | None] = {}
        held = [0]

        def work(start: int, stop: int) -> None:
            found = self._run(queries[start:stop], states[start:stop], goal, held)
            parts[start] = found and found._replace(queries=found.queries + np.int32(start))

        share = max(-(-len(queries) // executor.threads), _LEAST_A_THREAD)
        executor.split(len(queries), min(share, _QUERIES_A_PASS), work)
        finished = [found for _, found in sorted(parts.items()) if found is not None]
        if len(finished) < len(parts) or sum(len(each.rows) for each in finished) > goal.most:
            return None
        return Found(*map(np.concatenate, zip(*finished, strict=True)))

    def _run(
        self, vectors: np.ndarray, states: np.ndarray, goal: Goal, held: list[int]
    ) -> Found | None:
        """`held` counts the matches of all the batch's threads, roughly."""
        readings, blocks = self._readings(vectors, states), np.empty(len(vectors), np.int32)
        codes = empty_query_codes(self._screen, len(vectors))
        queries = Queries(vectors, states, readings, codes, blocks, goal.factor, goal.enough)
        size, step, count = _MATCHES_A_CALL, 0, 0
        parts: list[Found] = []
        while held[0] <= goal.most:
            out = Found(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))
            step, added = _search_radius(self._source, queries, out, step)
            parts.append(Found(out.queries[:added], out.rows[:added], out.distances[:added]))
            count, held[0] = count + added, held[0] + added
            # Sorting again only when the list has doubled keeps its cost in proportion.
            if step == 0 or (count > goal.limit and count >= 2 * len(parts[0].rows)):
                parts = [nearest := nearest_of(parts, goal.limit)]
                count, held[0] = len(nearest.rows), held[0] - count + len(nearest.rows)
                if step == 0:
                    return nearest if held[0] <= goal.most else None
                _narrow(states, nearest, goal)
        return None

    def _readings(self, vectors: np.ndarray, states: np.ndarray) -> Readings:
        if self._signs is None:
            return empty_readings(0, 0)
        planes = self._signs.planes
        readings, levels = empty_readings(len(vectors), planes.count), stage_levels(planes.count)
        spare = np.empty(planes.count + LANES, np.int32)
        for start in range(0, len(vectors), _QUERIES_A_PROJECTION):
            part = slice(start, start + _QUERIES_A_PROJECTION)
            margins, states["length"][part] = planes.margins(vectors[part], True)
            choose_planes(margins, planes.levels_a_margin, levels, spare, readings, start)
        return readings


def _narrow(states: np.ndarray, nearest: Found, goal: Goal) -> None:
    """A query that has found more than its limit needs nothing beyond the last that it keeps."""
    (full,) = (states["found"] > goal.limit).nonzero()
    farthest = nearest.distances[nearest.queries.searchsorted(full, "right") - 1]
    states["radius"][full] = np.minimum(states["radius"][full], farthest)
