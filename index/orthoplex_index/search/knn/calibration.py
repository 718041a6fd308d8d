"""The calibration: measured miss rates, and from them the cheapest effort for a recall."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import MAX_PROBES
from orthoplex_index.search import costs
from orthoplex_index.search.knn.inputs import Effort
from orthoplex_index.tables.gather import WHOLE_BUCKET, GatherOptions

RANKS = (1, 3, 10, 30, 100, 300, 1000)  # the values of k at which the tables are measured
MARGIN_RANKS = (1, 10, 100)  # and the rerank
MARGINS = (0.0, 0.75, 1.5, 2.25, 3.0, 4.2, 6.0, 9.0, 14.0, 24.0)
TYPICAL_PROBES = 128
_PREFIX_GROWTH = 0.3
_FINE_MARGINS = np.interp(np.arange(0, len(MARGINS) - 0.9, 0.25), range(len(MARGINS)), MARGINS)
_NO_TABLES = GatherOptions(0, 1, 0)


class Strategy(NamedTuple):
    """How buckets are read at TYPICAL_PROBES. More probes go with longer prefixes."""

    prefix: int
    collisions: int
    longest_rows: int
    entries_per_probe: int = 0  # the budget of entries, for each probe that is listed; 0 for none

    def gather_options(self, probes: float) -> GatherOptions:
        growth = probes / TYPICAL_PROBES
        prefix = min(math.ceil(self.prefix * growth**_PREFIX_GROWTH), WHOLE_BUCKET)
        return GatherOptions(
            prefix,
            self.collisions,
            round(self.longest_rows * growth),
            round(self.entries_per_probe * probes),
        )


class Plan(NamedTuple):
    effort: Effort
    cost: float
    probes: float


class ScoreCurve(NamedTuple):
    """How many buckets reach a score, for an average query. `probes` rises as `scores` falls."""

    scores: list[float]
    probes: list[float]

    def threshold(self, probes: float) -> float:
        return float(np.interp(math.log(probes), np.log(self.probes), self.scores))


def _at_rank(ranks: tuple[int, ...], table: list[list[float]], rank: float) -> np.ndarray:
    """The logarithm of a column of `table`, between the ranks that were measured."""
    known = np.log(ranks[: len(table[0])])
    return np.array([np.interp(math.log(rank), known, row) for row in np.log(table)])


@dataclass(frozen=True, eq=False)
class Calibration:
    """Miss rates are upper confidence bounds."""

    strategy: Strategy
    curve: ScoreCurve
    probe_counts: list[float]
    probe_costs: list[float]
    table_misses: list[list[float]]  # [probe count][rank]: true neighbours that are not gathered
    rerank_misses: list[list[float]]  # [margin][rank]: gathered ones that the rerank passes over
    rescored: list[list[float]]  # [margin][rank]: rows rescored for each hit
    width: int
    _plans: dict[tuple[int, float, float], Plan | None] = field(default_factory=dict, init=False)

    def probing(self, probes: float, margin: float) -> Effort:
        threshold = self.curve.threshold(probes)
        return Effort(threshold, MAX_PROBES, self.strategy.gather_options(probes), margin, False)

    def plan(self, k: int, rank: float, miss: float) -> Plan | None:
        """The cheapest way to miss at most that share of k hits, which stand as far out as `rank`.

        A rank of 0 asks for a scan of sketches, whose cost is left out. None if nothing measured
        is good enough.
        """
        if (key := (k, rank, miss)) not in self._plans:
            if len(self._plans) > 4096:
                self._plans.clear()
            self._plans[key] = plan = self._cheapest(k, rank, miss)
            return plan
        return self._plans.get(key)

    def boosted(self, plan: Plan, boost: float) -> Plan | None:
        if boost == 1:
            return plan
        probes, margin = plan.probes * boost, plan.effort.margin + 0.6 * math.log2(boost)
        if probes > MAX_PROBES / 2:
            return None
        effort = self.probing(probes, margin) if probes else plan.effort._replace(margin=margin)
        return Plan(effort, plan.cost * boost, probes)

    def recall_curve(self, k: int) -> list[tuple[float, float]]:
        """(probes, what the tables find at least) at each probe count."""
        found = 1 - np.exp(_at_rank(RANKS, self.table_misses, k))
        return list(zip(self.probe_counts, found.tolist(), strict=True))

    def _cheapest(self, k: int, rank: float, miss: float) -> Plan | None:
        def by_margin(table: list[list[float]]) -> np.ndarray:
            return np.interp(_FINE_MARGINS, MARGINS, np.exp(_at_rank(MARGIN_RANKS, table, k)))

        left = miss - by_margin(self.rerank_misses)  # for the tables to miss, at each margin
        cost = costs.rescoring(k, self.width) * by_margin(self.rescored)
        cost += costs.FIXED + costs.exact_distances(k, self.width)
        if rank == 0:
            if not (left >= 0).any():
                return None
            best = int(np.argmax(left >= 0))
            return Plan(
                Effort(0.0, 0, _NO_TABLES, float(_FINE_MARGINS[best]), False), cost[best], 0
            )
        if rank > RANKS[len(self.table_misses[0]) - 1]:
            return None
        found = -_at_rank(RANKS, self.table_misses, rank)  # rises with the probes
        wanted = -np.log(np.maximum(left, 1e-12))
        cost += np.exp(np.interp(wanted, found, np.log(self.probe_costs), right=np.inf))
        if not np.isfinite(cost[best := int(np.argmin(cost))]):
            return None
        probes = math.exp(np.interp(wanted[best], found, np.log(self.probe_counts)))
        return Plan(self.probing(probes, float(_FINE_MARGINS[best])), float(cost[best]), probes)
