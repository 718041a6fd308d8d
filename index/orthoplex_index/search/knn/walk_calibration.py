"""The calibration of walks: the stopping rule's weights, and what each of its levels delivers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from orthoplex_index.search.knn.inputs import PROBE_STAGE, RANKS, Effort, WalkEffort
from orthoplex_index.search.knn.stopping import Evidence
from orthoplex_index.search.knn.table_calibration import ScoreCurve, log_at_rank

# The ways to start, largest first: probes, their prefix, and the fewest rows expanded in a round.
# A large start spends less time waiting for memory, but is more than easy data needs.
STARTS = ((16, 14, 5), (8, 8, 3), (4, 8, 2))
# The later stages: rows expanded before it, probes, prefix. One comes sooner if the links run out.
_STAGES = ((12, 16, 14), (40, 64, 24), (200, 256, 64), (800, 1024, 512), (3000, 4096, 1 << 20))


def boosted(weights: np.ndarray, boost: float) -> np.ndarray:
    """The weights of a rule that misses about `boost` times less."""
    return weights - np.array(Evidence(math.log(boost), 0, 0, 0, 0, 0))


@dataclass(frozen=True, eq=False)
class WalkCalibration:
    """A level is a value of the weighted sum at which walks stop. The lists are empty at first."""

    curve: ScoreCurve
    start: Sequence[int] = STARTS[0]
    weights: list[list[float]] = field(default_factory=list)  # [rank][field of Evidence]
    levels: list[list[float]] = field(default_factory=list)  # [level][rank], rising
    misses: list[list[float]] = field(default_factory=list)  # [level][rank]: upper bounds
    costs: list[list[float]] = field(default_factory=list)  # [level][rank]
    probe_counts: list[float] = field(default_factory=list)  # [level]: with rows expanded; at k=10

    def _stage(self, after: int, probes: int, prefix: int) -> tuple[float, ...]:
        return after, probes, prefix, 2 * probes, self.curve.threshold_for_at_least(probes)

    @cached_property
    def _stages(self) -> np.ndarray:
        probes, prefix, _ = self.start
        later = [self._stage(*each) for each in _STAGES if each[1] > probes]
        return np.array([self._stage(0, probes, prefix), *later], PROBE_STAGE)

    def _walking(self, stages: np.ndarray, weights: np.ndarray) -> Effort:
        walk = WalkEffort(stages, weights, least_expanded=self.start[-1])
        return Effort(max_probes=int(stages["probes"][0]), walk=walk)

    def cost_of(self, rank: float, misses: np.ndarray) -> np.ndarray:
        """For each miss rate; infinite where nothing measured is good enough."""
        found, costs = -log_at_rank(RANKS, self.misses, rank), log_at_rank(RANKS, self.costs, rank)
        return np.exp(np.interp(-np.log(misses), found, costs, right=np.inf))

    def effort_for(self, rank: float, miss: float, boost: float) -> Effort:
        """It serves every rank, as a walk sees for itself which one it has."""
        weights, wanted = np.array(self.weights), -math.log(miss)
        by_rank = zip(weights, -np.log(self.misses).T, np.transpose(self.levels), strict=True)
        for its_weights, found, levels in by_rank:
            level = np.interp(wanted, found, levels) + 2 * max(wanted - found[-1], 0)
            its_weights[0] = -level
        return self._walking(self._stages, boosted(weights, boost))

    def effort_with(self, probes: int) -> Effort:
        """That many probes at once, and then a third as many rows expanded."""
        stages = np.array([self._stage(0, probes, round(4 * probes**0.5))], PROBE_STAGE)
        weights = Evidence(-math.log(probes / 3 + 1), 0, 0, 0, 0, expanded=1)
        return self._walking(stages, np.array([weights], float))

    def unending(self) -> Effort:
        """For callers that end the walk themselves."""
        return self._walking(self._stages, np.array([Evidence(-1, 0, 0, 0, 0, 0)], float))
