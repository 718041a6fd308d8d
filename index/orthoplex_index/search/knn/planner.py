"""The query planner: it chooses how to answer a k-NN query, and retries those that need more."""

import math
from typing import NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.probing import MAX_PROBES
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.calibration import MARGINS, Plan
from orthoplex_index.search.knn.inputs import Effort
from orthoplex_index.search.knn.runner import IndexSearch, Neighbours, scan_exactly

MAX_BOOST = 64.0  # from which on a query is answered exactly
_EXACT_PREMIUM = 2.0  # an exact answer is worth this much more time
_FEW_QUERIES = 16  # whose stats Python checks faster than numpy
_RANK_TOLERANCE = 1.7
_RANK_UNDERCOUNT = 3.0  # a search that was too weak has also missed many of the rows left out


class Request(NamedTuple):
    k: int  # at most the rows selected
    recall: float
    method: str
    probes: int | None
    boost: float = 1.0  # on the effort that calibration asks for, as the audit has found necessary
    shards: int = 1  # that answer it together, this collection being one

    @property
    def counted(self) -> int:
        """How many of the k hits matter. A true neighbour shares its shard with (k - 1) / shards
        of the others; the hits after those lose to other shards'.
        """
        return 1 + math.ceil((self.k - 1) / self.shards)


def _coarse(value: float) -> float:
    """Rounded up to one of eight steps an octave, so that plans can be remembered."""
    return float(2 ** (math.ceil(8 * math.log2(value) - 1e-9) / 8))


class Planner:
    """For one request on one selection; it may be kept, and used by any thread.

    Rows that a filter or a delete leaves out push the k-th hit further down the full order, so the
    effort is that for its expected rank there. The search reports the rank that it saw, and a query
    whose neighbourhood was left out goes again with more.
    """

    def __init__(
        self, points: Points, index: Index | None, selection: Selection, request: Request
    ) -> None:
        self._points, self._selection, self._request = points, selection, request
        self._first: IndexSearch | None = None
        wants_exact = request.method == "exact" or (request.recall == 1 and request.probes is None)
        if (
            index is None
            or wants_exact
            or request.k in (0, selection.count)
            or request.boost >= MAX_BOOST
        ):
            return
        self._index = index
        # Calibration has not seen the latest changes, so they buy a margin until the next fit.
        unseen = min(index.fit.changes(points) / points.count, 1)
        self._boost = request.boost * (_coarse(1 + unseen) if unseen > 0.02 else 1)
        self._distrust_bias = (
            unseen > 0.1 or selection.count < 0.9 * points.count or request.boost > 1
        )
        self._rank = request.k * _coarse(max(index.fit.count, points.count) / selection.count)
        if request.probes is None:
            self._first = self._search(self._choose(self._rank), self._distrust_bias)
        else:
            self._first = self._search(self._with_probes(request.probes), self._distrust_bias)

    def run(self, queries: np.ndarray, executor: Executor) -> Neighbours:
        return self._run(self._first, queries, 1, executor)

    def _run(
        self, search: IndexSearch | None, queries: np.ndarray, widened: float, executor: Executor
    ) -> Neighbours:
        k, probes = self._request.k, self._request.probes
        if search is None:
            return scan_exactly(self._points, self._selection, queries, k, executor)
        found = search.run(queries, executor)
        if not search.effort.most_probes:
            return found
        rank = self._rank * widened
        # A second try must overshoot: the queries that saw the least are the hardest.
        tolerated = _RANK_TOLERANCE * rank + 1 if widened == 1 else rank / _RANK_TOLERANCE + k
        if probes is not None:
            tolerated = math.inf
        if len(queries) <= _FEW_QUERIES and all(
            candidates >= k and seen <= tolerated for _, candidates, _, seen in found.stats.tolist()
        ):
            return found
        seen = found.stats["rank"]
        if (short := (found.stats["candidates"] < k) | (seen > tolerated)).any():
            widened *= _coarse(max(2, _RANK_UNDERCOUNT * float(np.median(seen[short])) / rank))
            if probes is None:
                effort = self._choose(self._rank * widened)
            else:
                effort = self._with_probes(round(probes * widened))
            found.overwrite(
                short, self._run(self._search(effort, True), queries[short], widened, executor)
            )
        return found

    def _search(self, effort: Effort | None, distrust_bias: bool) -> IndexSearch | None:
        if effort is None:
            return None
        effort = effort._replace(distrust_bias=distrust_bias)
        return IndexSearch(effort, self._points, self._index, self._selection, self._request.k)

    def _plan(self, rank: float, miss: float) -> Plan | None:
        if rank == 0 and not self._index.model.sketcher.lines:
            return None
        calibration = self._index.calibration
        plan = calibration.plan(self._request.k, rank, miss)
        return plan and calibration.boosted(plan, self._boost)

    def _choose(self, rank: float) -> Effort | None:
        """Through the tables or over all selected sketches; None for an exact scan."""
        miss, matches = 1 - self._request.recall, self._selection.count
        rank *= self._request.counted / self._request.k
        tables, sketches = self._plan(rank, miss), self._plan(0, miss)
        if self._request.method == "lsh":
            return plan.effort if (plan := tables or sketches) else None
        scanning = matches * costs.sketch_rates(self._index.model.sketcher.lines).scanned
        options: list[tuple[float, Effort | None]] = [
            (costs.exact_scan(matches, self._points.space.width) / _EXACT_PREMIUM, None)
        ]
        options += [(tables.cost, tables.effort)] if tables else []
        options += [(sketches.cost + scanning, sketches.effort)] if sketches else []
        return min(options, key=lambda option: option[0])[1]

    def _with_probes(self, probes: int) -> Effort | None:
        calibration = self._index.calibration
        sketches = self._plan(0, (1 - self._request.recall) / 4)
        if probes > MAX_PROBES:
            return sketches.effort if sketches else None
        effort = calibration.probing(probes, sketches.effort.margin if sketches else MARGINS[-1])
        # A lower threshold lists more than enough, of which the best are kept.
        threshold = calibration.curve.threshold(1.5 * probes + 8)
        gathering = effort.gathering._replace(budget=0)
        return effort._replace(threshold=threshold, most_probes=probes, gathering=gathering)
