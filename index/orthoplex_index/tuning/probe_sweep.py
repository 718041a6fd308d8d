"""A sweep over numbers of probes: what some tables find of known neighbours, and at what cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, coordinates
from orthoplex_index.hashing.probing import MAX_PROBES, choose_probes
from orthoplex_index.search import costs
from orthoplex_index.search.knn.table_calibration import ScoreCurve, Strategy
from orthoplex_index.search.scratch import Scratch, scratch_for
from orthoplex_index.simd import LANES, kernel, zeros
from orthoplex_index.tables.budget import keep_within_budget
from orthoplex_index.tables.copies import originals_of
from orthoplex_index.tables.gather import (
    GatherOptions,
    gather_rows,
    is_gathered,
    reset_counters,
)
from orthoplex_index.tables.segment import Segment, segment_handles

PROBE_COUNTS = tuple(2 ** (step / 2) for step in range(2, 2 * MAX_PROBES.bit_length() - 4))
TRIAL_QUERIES = 256
_BINS = 512
_WORK = np.dtype([(name, float) for name in ("probes", "dropped_probes", "entries", "candidates")])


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
    options: GatherOptions,
    neighbours: np.ndarray,
    scratch: Scratch,
    found: np.ndarray,
    work: np.ndarray,
) -> None:
    probing, gathering, rows = scratch.probing, scratch.gathering, scratch.candidates.rows
    for number in range(len(rotated)):
        reset_counters(gathering)
        listed = choose_probes(hash, rotated[number], threshold, probing)
        probes = keep_within_budget(segments, probing, listed, options, threshold)
        count, read = gather_rows(segments, probing.probes[:probes], options, gathering, rows)
        done = work[number]
        done.probes, done.dropped_probes = probes, listed - probes
        done.entries, done.candidates = read, count
        for rank in range(neighbours.shape[1]):
            if neighbours[number, rank] < 0:
                break
            found[number, rank] = is_gathered(
                gathering, options.collisions, neighbours[number, rank]
            )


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
        self._rotated, self._neighbours = rotated, originals_of(segment, neighbours)
        self.curve = score_curve(hash, rotated)

    def measure(
        self, strategy: Strategy, probes: float, candidate_cost: float, queries: int, depth: int
    ) -> SweepPoint:
        neighbours = np.ascontiguousarray(self._neighbours[:queries, :depth])
        found, work = np.zeros(neighbours.shape, bool), np.empty(len(neighbours), _WORK)
        segments, options = segment_handles([self._segment]), strategy.gather_options(probes)
        threshold = np.float32(self.curve.threshold(probes))

        def trace(start: int, stop: int) -> None:
            scratch, part = scratch_for(self._segment.stop, 1), slice(start, stop)
            _trace(
                self._hash, segments, self._rotated[part], threshold, options, neighbours[part],
                scratch, found[part], work[part],
            )  # fmt: skip

        self._executor.split(len(neighbours), 128, trace)
        cost = (
            costs.PROBE * work["probes"]
            + costs.DROPPED_PROBE * work["dropped_probes"]
            + costs.ENTRY * work["entries"]
            + candidate_cost * work["candidates"]
        )
        return SweepPoint(probes, max(float(cost.mean()), 1.0), work["candidates"].mean(), found)

    def rising(
        self, strategy: Strategy, candidate_cost: float, queries: int, depth: int
    ) -> Iterator[SweepPoint]:
        for probes in PROBE_COUNTS[::2]:
            yield self.measure(strategy, probes, candidate_cost, queries, depth)

    def cost_of(
        self, recall: float, strategy: Strategy, candidate_cost: float, ceiling: float
    ) -> tuple[float, float]:
        """The cost and the candidates of a recall at k=10; past `ceiling`, extrapolated."""
        wanted, before = math.log(1 - recall), None
        for point in self.rising(strategy, candidate_cost, TRIAL_QUERIES, 10):
            reached = math.log(max(1 - point.found.mean(), 1e-3))
            if reached <= wanted:
                share = (wanted - before[1]) / (reached - before[1]) if before else 1.0
                stretch = (before[0].cost / point.cost) ** (1 - share) if before else 1.0
                return point.cost * stretch, point.candidates * stretch
            if point.cost > ceiling:
                break
            before = point, reached
        stretch = (wanted / min(reached, -1e-3)) ** 1.5
        return max(point.cost, ceiling) * stretch, point.candidates * stretch
