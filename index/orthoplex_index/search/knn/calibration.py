"""The calibration: measured miss rates, and from them the cheapest effort for a recall.

A true neighbour is missed if it never becomes a candidate, or if the rerank passes over it. A plan
divides the misses that the recall allows between those two.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from orthoplex_index.search import costs
from orthoplex_index.search.knn.inputs import RANKS, Effort
from orthoplex_index.search.knn.table_calibration import TableCalibration, log_at_rank
from orthoplex_index.search.knn.walk_calibration import WalkCalibration

MARGIN_RANKS = (1, 10, 100)  # the values of k at which the rerank is measured
MARGINS = (0.0, 0.75, 1.5, 2.25, 3.0, 4.2, 6.0, 9.0, 14.0, 24.0)
_FINE_MARGINS = np.interp(np.arange(0, len(MARGINS) - 0.9, 0.25), range(len(MARGINS)), MARGINS)


class Plan(NamedTuple):
    effort: Effort
    cost: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """Miss rates are upper confidence bounds. Until it is measured, the rerank never misses."""

    candidates: TableCalibration | WalkCalibration
    width: int
    rerank_misses: list[list[float]] = field(default_factory=lambda: [[1e-9]] * len(MARGINS))
    rescored: list[list[float]] = field(default_factory=lambda: [[1.0]] * len(MARGINS))  # a hit
    _plans: dict[tuple[float, ...], Plan | None] = field(default_factory=dict, init=False)

    @property
    def deepest_rank(self) -> int:
        return RANKS[len(self.candidates.misses[0]) - 1]

    def plan(self, k: int, rank: float, miss: float, boost: float = 1.0) -> Plan | None:
        """The cheapest way to miss at most that share of k hits, which stand as far out as `rank`.

        A rank of 0 asks for a scan of sketches, whose cost is left out. `boost` multiplies the
        effort. None if nothing measured is good enough.
        """
        if (key := (k, rank, miss, boost)) not in self._plans:
            if len(self._plans) > 4096:
                self._plans.clear()
            self._plans[key] = plan = self._cheapest(k, rank, miss, boost)
            return plan
        return self._plans.get(key)

    def recall_curve(self, k: int) -> list[tuple[float, float]]:
        """(probes, the least share of true neighbours that are candidates), at rising efforts."""
        found = 1 - np.exp(log_at_rank(RANKS, self.candidates.misses, k))
        return list(dict(zip(self.candidates.probe_counts, found.tolist(), strict=True)).items())

    def _cheapest(self, k: int, rank: float, miss: float, boost: float) -> Plan | None:
        def by_margin(table: list[list[float]]) -> np.ndarray:
            return np.interp(_FINE_MARGINS, MARGINS, np.exp(log_at_rank(MARGIN_RANKS, table, k)))

        if rank > self.deepest_rank:
            return None
        left = miss - by_margin(self.rerank_misses)  # for the candidates to miss, at each margin
        cost = costs.rescoring(k, self.width) * by_margin(self.rescored)
        cost += np.where(left >= 0, costs.FIXED + costs.exact_distances(k, self.width), np.inf)
        left = np.maximum(left, 1e-12)
        cost += self.candidates.cost_of(rank, left) if rank else 0
        if not np.isfinite(cost[best := int(np.argmin(cost))]):
            return None
        effort = self.candidates.effort_for(rank, left[best], boost) if rank else Effort()
        margin = float(_FINE_MARGINS[best]) + 0.6 * math.log2(boost)
        return effort and Plan(effort._replace(margin=margin), float(cost[best]) * boost)
