"""Traces: long walks of sample queries, round by round, on which any stopping rule can be tried."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.estimation import Query, quantize_query
from orthoplex_index.search.knn.inputs import RANKS, Search
from orthoplex_index.search.knn.kernel import project, start_gathering
from orthoplex_index.search.knn.runner import IndexSearch
from orthoplex_index.search.knn.stopping import Evidence, evidence
from orthoplex_index.search.knn.walk import advance, is_exhausted, not_started
from orthoplex_index.search.knn.walk_calibration import WalkCalibration
from orthoplex_index.search.scratch import BLOCK, Scratch, scratch_for
from orthoplex_index.simd import get, kernel, limit_near_rank
from orthoplex_index.tables.copies import originals_of
from orthoplex_index.tables.gather import is_gathered
from orthoplex_index.tuning.sample_queries import SampleQueries

_RANKS = np.array(RANKS)
_ROUNDS = 32
_LEAST_TRACED = 2500  # candidates; a trace goes on from there while it misses neighbours
_MOST_TRACED = 16_000
CANDIDATES, EXPANDED = (Evidence._fields.index(name) for name in ("candidates", "expanded"))


@dataclass(frozen=True)
class Traces:
    """Walks, round by round. A round that did not happen, or could not end a walk, misses NaN."""

    seen: np.ndarray  # (queries, ranks, rounds, fields of Evidence)
    missed: np.ndarray  # (queries, ranks, rounds): the share of the true neighbours
    probes: np.ndarray  # (queries, rounds)

    def at_rank(self, place: int) -> "Traces":
        """Without that axis, and with only the queries that know so many neighbours."""
        known = np.isfinite(self.missed[:, place]).any(axis=1)
        return Traces(self.seen[known, place], self.missed[known, place], self.probes[known])

    def stopped(self, weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, ...]:
        """Misses, costs and lists read, each (queries, levels), for walks that stop by a rule."""
        happened = np.isfinite(self.missed)
        scores = np.maximum.accumulate(np.where(happened, self.seen @ weights, -np.inf), axis=1)
        last = _ROUNDS - 1 - happened[:, ::-1].argmax(axis=1, keepdims=True)
        ends = np.minimum((scores[:, :, None] < levels).sum(axis=1), last)

        def at_ends(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, ends, axis=1)

        # Where a trace ends too early, misses are taken to fall as the fitted model says.
        beyond = np.exp(np.clip(levels - at_ends(scores), 0, 20) / 2)
        candidates, expanded = (
            np.exp(at_ends(self.seen[..., each])) for each in (CANDIDATES, EXPANDED)
        )
        cost = costs.walking(candidates, expanded, at_ends(self.probes)) * beyond
        return at_ends(self.missed) / beyond, cost, (expanded + at_ends(self.probes)) * beyond


@kernel
def _trace(
    search: Search,
    scratch: Scratch,
    samples: tuple[np.ndarray, ...],
    traces: tuple[np.ndarray, ...],
) -> None:
    (queries, hidden, neighbours), (seen, missed, probes) = samples, traces
    for number in range(len(queries)):
        slot, at = number % BLOCK, not_started()
        if slot == 0:
            project(search, scratch, queries[number : number + BLOCK])
        query = Query(queries[number], slot, quantize_query(search, scratch, queries[number], slot))
        start_gathering(scratch, hidden[number])
        for turn in range(_ROUNDS):
            at = advance(search, scratch, query, at)
            probes[number, turn], found, checked, worst = at.probes, 0, 0, 0.0
            is_last = (
                turn == _ROUNDS - 1 or is_exhausted(search, at) or at.candidates > _MOST_TRACED
            )
            for place in range(missed.shape[1]):
                k = get(_RANKS, place)
                if neighbours[number, k - 1] < 0:
                    break
                for rank in range(checked, k):
                    found += is_gathered(scratch.gathering, 1, neighbours[number, rank])
                checked, worst = k, max(worst, 1 - found / k)
                if is_last or (at.expanded and at.candidates >= k):
                    kth = limit_near_rank(scratch.candidates.values, at.candidates, k)
                    signs = evidence(search, scratch, query, at, max(np.float64(kth), -1e30))
                    for field, value in enumerate(signs):
                        seen[number, place, turn, field] = value
                    missed[number, place, turn] = 1 - found / k
            if is_last or (at.expanded and at.candidates > _LEAST_TRACED and worst < 0.025):
                break


def trace_walks(
    points: Points,
    index: Index,
    calibration: WalkCalibration,
    samples: SampleQueries,
    executor: Executor,
) -> Traces:
    count, ranks = len(samples.queries), sum(rank <= samples.neighbours.shape[1] for rank in RANKS)
    traces = (
        np.zeros((count, ranks, _ROUNDS, len(Evidence._fields)), np.float32),
        np.full((count, ranks, _ROUNDS), np.nan, np.float32),
        np.zeros((count, _ROUNDS), np.float32),
    )
    given = samples.queries, samples.hidden, originals_of(index.segments[0], samples.neighbours)
    search = IndexSearch(calibration.unending(), points, index, samples.selection, 1)

    def work(start: int, stop: int) -> None:
        parts = (tuple(each[start:stop] for each in arrays) for arrays in (given, traces))
        _trace(search.arguments, scratch_for(points.rows, points.space.dim), *parts)

    executor.split(count, 2 * BLOCK, work)
    return Traces(*traces)
