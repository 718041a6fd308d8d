"""Calibration: it measures the miss rates of the tables and of the rerank on sample queries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.calibration import MARGIN_RANKS, MARGINS, Calibration
from orthoplex_index.search.knn.inputs import RANKS
from orthoplex_index.search.knn.runner import IndexSearch
from orthoplex_index.search.knn.table_calibration import Strategy, TableCalibration
from orthoplex_index.tuning.probe_sweep import PROBE_COUNTS, ProbeSweep
from orthoplex_index.tuning.sample_queries import DEEP_QUERIES, SampleQueries

_TABLE_ERRORS, _RERANK_ERRORS = 1.8, 1.3  # standard errors that are added to a miss rate
_BUDGET = 2.2e7  # cost, for one measurement on a collection of up to 200,000 points
_ENOUGH_HITS = 12_000  # to measure the rerank on
_EVERY_CANDIDATE = 1e9  # a margin


def miss_bound(missed: np.ndarray, k: int, errors: float) -> np.ndarray:
    """An upper bound on the mean along axis 0, the queries. Seeing no miss proves only so much."""
    error = missed.std(axis=0) / np.sqrt(len(missed))
    return np.minimum(missed.mean(axis=0) + errors * error + 1 / (len(missed) * k), 1.0)


def _affordable(cost: float, count: int) -> int:
    return max(int(_BUDGET * max(1, count / 200_000) / cost), DEEP_QUERIES)


def table_ceiling(count: int, rates: costs.Rates) -> float:
    """The cost past which tables lose to a scan by so much that nobody wants them."""
    return max(1.2 * count * rates.scanned, 250_000.0)


def calibrate_tables(
    sweep: ProbeSweep,
    strategy: Strategy,
    samples: SampleQueries,
    points: Points,
    rates: costs.Rates,
) -> TableCalibration:
    ranks = [rank for rank in RANKS if samples.known_to(rank)]
    probe_counts, probe_costs, misses = [], [1.0], []
    for probes in PROBE_COUNTS:
        queries = _affordable(1.4 * probe_costs[-1], points.count)
        point = sweep.measure(strategy, probes, rates.gathered, queries, ranks[-1])
        probe_counts.append(probes)
        probe_costs.append(max(point.cost, probe_costs[-1]))
        missed = [1 - point.found[: samples.known_to(k), :k].mean(axis=1) for k in ranks]
        misses.append(
            [miss_bound(*each, _TABLE_ERRORS) for each in zip(missed, ranks, strict=True)]
        )
        if point.cost > table_ceiling(points.count, rates) or max(map(np.mean, missed)) < 0.001:
            break
    misses = np.minimum.accumulate(misses).tolist()  # more probes find all that fewer do
    return TableCalibration(strategy, sweep.curve, probe_counts, probe_costs[1:], misses)


def _rerank_curve(
    index: Index, samples: SampleQueries, points: Points, k: int, executor: Executor
) -> list[tuple[float, float]]:
    """(miss bound, rows rescored for each hit) at each margin, on realistic candidates."""
    calibration, rates = index.calibration, costs.sketch_rates(index.model.sketcher.lines)
    plan = calibration.plan(k, k, 0.04) or calibration.plan(k, 0, 0.04)
    assert plan is not None  # the rerank does not miss yet, so a scan of sketches will do
    is_scan = not plan.effort.max_probes
    cost = plan.cost + is_scan * points.count * rates.scanned
    size = min(samples.known_to(k), _affordable(cost, points.count), _ENOUGH_HITS // k)

    def recall_and_depth(margin: float) -> tuple[np.ndarray, float]:
        search = IndexSearch(
            plan.effort._replace(margin=margin), points, index, samples.selection, k
        )
        found = search.run(samples.queries[:size], executor, samples.hidden[:size])
        reached = (found.distances <= samples.distances[:size, k - 1 : k]).mean(axis=1)
        return reached, float(found.stats["rescored"].mean())

    gathered = np.ones(size) if is_scan else recall_and_depth(_EVERY_CANDIDATE)[0]
    curve: list[tuple[float, float]] = []
    for margin in MARGINS:
        reached, depth = recall_and_depth(margin)
        missed = np.maximum(gathered[:size] - reached, 0)
        curve.append((float(miss_bound(missed, k, _RERANK_ERRORS)), max(depth / k, 1)))
        if not missed.any():
            break
        rescoring = costs.rescoring(depth, points.space.width)
        size = min(size, _affordable(cost + 2 * rescoring, points.count))
        executor.check()
    while len(curve) < len(MARGINS):  # no miss is left to see, and errors' tails fall quickly
        curve.append((curve[-1][0] / 2, 1.5 * curve[-1][1]))
    return curve


def calibrate_rerank(
    index: Index, groups: Sequence[SampleQueries], points: Points, executor: Executor
) -> Calibration:
    """For whichever group of queries needs more."""
    ranks = [k for k in MARGIN_RANKS if groups[0].known_to(k)]
    curves = [[_rerank_curve(index, each, points, k, executor) for k in ranks] for each in groups]
    misses, depths = np.max(curves, axis=0).transpose(2, 1, 0)  # each (margins, ranks)
    misses = np.minimum.accumulate(misses)
    return replace(index.calibration, rerank_misses=misses.tolist(), rescored=depths.tolist())
