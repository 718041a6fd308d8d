"""Measures what some tables find of known neighbours, and at what cost, at rising efforts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orthoplex_index.executor import Executor
from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, coordinates
from orthoplex_index.hashing.probing import MAX_PROBES, ProbeBuffers, choose_probes
from orthoplex_index.search import costs
from orthoplex_index.search.knn.calibration import ScoreCurve, Strategy
from orthoplex_index.search.scratch import scratch_for
from orthoplex_index.simd import LANES, kernel, zeros
from orthoplex_index.tables.budget import keep_within_budget
from orthoplex_index.tables.copies import heads_of
from orthoplex_index.tables.gather import (
    GatherBuffers,
    GatherOptions,
    gather_rows,
    segment_handles,
    was_gathered,
)
from orthoplex_index.tables.segment import Segment

PROBE_COUNTS = tuple(2 ** (step / 2) for step in range(2, 2 * MAX_PROBES.bit_length() - 4))
TRIAL_QUERIES = 256
_BINS = 512


def score_curve(hash: Hash, rotated: np.ndarray) -> ScoreCurve:
    """A table's halves are independent, so its scores are the convolution of their magnitudes."""
    spare, values = zeros((2, MAX_SIZE, LANES), np.float32)
    magnitudes = []
    for number, query in enumerate(rotated[:128]):
        coordinates(hash, query, number % 2, spare, values)
        magnitudes.append(np.abs(values[: hash.polytope_dim]))
    top = max(float(np.max(magnitudes)), 1e-3)
    counts = np.histogram(magnitudes, _BINS, (0, top))[0] / (len(magnitudes) * LANES)
    reaching = hash.tables * np.cumsum(np.convolve(counts, counts)[::-1])
    scores = np.arange(len(reaching))[::-1] * top / _BINS + top / _BINS / 2
    wanted = np.geomspace(0.5, 2 * MAX_PROBES, 73)
    return ScoreCurve(np.interp(wanted, reaching, scores).tolist(), wanted.tolist())


@kernel
def _trace(
    hash: Hash,
    segments: np.ndarray,
    rotated: np.ndarray,
    threshold: np.float32,
    reading: GatherOptions,
    neighbours: np.ndarray,
    probing: ProbeBuffers,
    gathering: GatherBuffers,
    rows: np.ndarray,
    found: np.ndarray,
    work: np.ndarray,
) -> None:
    for number in range(len(rotated)):
        listed = choose_probes(hash, rotated[number], threshold, probing)
        probes = keep_within_budget(segments, probing, listed, reading, threshold)
        count, read = gather_rows(segments, probing.probes[:probes], reading, gathering, rows)
        work[number, 0], work[number, 1], work[number, 2] = probes, read, count
        work[number, 3] = listed - probes
        for rank in range(neighbours.shape[1]):
            if neighbours[number, rank] < 0:
                break
            found[number, rank] = was_gathered(gathering, reading, neighbours[number, rank])


@dataclass(frozen=True)
class SweepPoint:
    probes: float
    cost: float
    candidates: float
    found: np.ndarray  # (queries, depth) bool


class ProbeSweep:
    def __init__(
        self,
        hash: Hash,
        segment: Segment,
        rotated: np.ndarray,
        neighbours: np.ndarray,
        executor: Executor,
    ) -> None:
        self._hash, self._segment, self._executor = hash, segment, executor
        self._rotated, self._neighbours = rotated, heads_of(segment, neighbours)
        self.curve = score_curve(hash, rotated)

    def measure(
        self, strategy: Strategy, probes: float, candidate_cost: float, queries: int, depth: int
    ) -> SweepPoint:
        neighbours = np.ascontiguousarray(self._neighbours[:queries, :depth])
        found, work = np.zeros(neighbours.shape, bool), np.empty((len(neighbours), 4))
        segments, reading = segment_handles([self._segment]), strategy.reading(probes)
        threshold = np.float32(self.curve.threshold(probes))

        def trace(start: int, stop: int) -> None:
            scratch, part = scratch_for(self._segment.stop, 1), slice(start, stop)
            _trace(
                self._hash, segments, self._rotated[part], threshold, reading, neighbours[part],
                scratch.probing, scratch.gathering, scratch.rows[0], found[part], work[part],
            )  # fmt: skip

        self._executor.split(len(neighbours), 128, trace)
        means = work.mean(axis=0)
        cost = float(means @ (costs.PROBE, costs.ENTRY, candidate_cost, costs.DROPPED_PROBE))
        return SweepPoint(probes, max(cost, 1.0), float(means[2]), found)

    def climb(
        self, strategy: Strategy, candidate_cost: float, queries: int, depth: int
    ) -> Iterator[SweepPoint]:
        for probes in PROBE_COUNTS[::2]:
            yield self.measure(strategy, probes, candidate_cost, queries, depth)

    def cost_of(
        self, recall: float, strategy: Strategy, candidate_cost: float, ceiling: float
    ) -> tuple[float, float]:
        """The cost and the candidates of a recall at k=10; past `ceiling`, extrapolated."""
        wanted, before = math.log(1 - recall), None
        for rung in self.climb(strategy, candidate_cost, TRIAL_QUERIES, 10):
            reached = math.log(max(1 - rung.found.mean(), 1e-3))
            if reached <= wanted:
                share = (wanted - before[1]) / (reached - before[1]) if before else 1.0
                stretch = (before[0].cost / rung.cost) ** (1 - share) if before else 1.0
                return rung.cost * stretch, rung.candidates * stretch
            if rung.cost > ceiling:
                break
            before = rung, reached
        stretch = (wanted / min(reached, -1e-3)) ** 1.5
        return max(rung.cost, ceiling) * stretch, rung.candidates * stretch
