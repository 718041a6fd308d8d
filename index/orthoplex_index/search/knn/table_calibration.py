"""The calibration of a search by tables alone: what each number of probes finds, and costs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import MAX_PROBES
from orthoplex_index.search.knn.inputs import RANKS, Effort
from orthoplex_index.tables.gather import WHOLE_BUCKET, GatherOptions

TYPICAL_PROBES = 128
_PREFIX_GROWTH = 0.3


class Strategy(NamedTuple):
    """How buckets are read at TYPICAL_PROBES. More probes go with longer prefixes."""

    prefix: int
    collisions: int
    longest_rows: int
    entries_per_probe: int = 0  # the budget of entries, for each probe that is listed; 0 for none

    def gather_options(self, probes: float) -> GatherOptions:
        growth = probes / TYPICAL_PROBES
        prefix = min(math.ceil(self.prefix * growth**_PREFIX_GROWTH), WHOLE_BUCKET)
        longest, budget = round(self.longest_rows * growth), round(self.entries_per_probe * probes)
        return GatherOptions(prefix, self.collisions, longest, budget)


class ScoreCurve(NamedTuple):
    """How many buckets reach a score, for an average query. `probes` rises as `scores` falls."""

    scores: list[float]
    probes: list[float]

    def threshold(self, probes: float) -> float:
        return float(np.interp(math.log(probes), np.log(self.probes), self.scores))

    def threshold_for_at_least(self, probes: int) -> float:
        """Low enough that nearly every query lists so many, of which it then keeps the best."""
        return self.threshold(1.5 * probes + 8)


def log_at_rank(ranks: tuple[int, ...], table: list[list[float]], rank: float) -> np.ndarray:
    """The logarithm of a column of `table`, between the ranks that were measured."""
    known = np.log(ranks[: len(table[0])])
    return np.array([np.interp(math.log(rank), known, row) for row in np.log(table)])


@dataclass(frozen=True, eq=False)
class TableCalibration:
    strategy: Strategy
    curve: ScoreCurve
    probe_counts: list[float]
    probe_costs: list[float]
    misses: list[list[float]]  # [probe count][rank]: a bound on the true neighbours not gathered

    def cost_of(self, rank: float, misses: np.ndarray) -> np.ndarray:
        """For each miss rate; infinite where nothing measured is good enough."""
        found = -log_at_rank(RANKS, self.misses, rank)  # rises with the probes
        return np.exp(np.interp(-np.log(misses), found, np.log(self.probe_costs), right=np.inf))

    def effort_for(self, rank: float, miss: float, boost: float) -> Effort | None:
        found = -log_at_rank(RANKS, self.misses, rank)
        probes = boost * math.exp(np.interp(-math.log(miss), found, np.log(self.probe_counts)))
        if boost > 1 and probes > MAX_PROBES / 2:
            return None
        return Effort(
            self.curve.threshold(probes), MAX_PROBES, self.strategy.gather_options(probes)
        )

    def effort_with(self, probes: int) -> Effort:
        options = self.strategy.gather_options(probes)._replace(budget=0)
        return Effort(self.curve.threshold_for_at_least(probes), probes, options)
