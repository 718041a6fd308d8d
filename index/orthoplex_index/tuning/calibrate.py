"""Calibration: it measures the miss rates of the tables and of the rerank on sample queries."""

from dataclasses import replace

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.calibration import (
    MARGIN_RANKS,
    MARGINS,
    RANKS,
    Calibration,
    Strategy,
)
from orthoplex_index.search.knn.runner import IndexSearch
from orthoplex_index.tuning.probe_sweep import PROBE_COUNTS, ProbeSweep
from orthoplex_index.tuning.sample_queries import DEEP_QUERIES, SampleQueries

_STANDARD_ERRORS = 1.8  # on each of the two stages
_BUDGET = 2.2e7  # cost, for one measurement on a collection of up to 200,000 points
_ENOUGH_HITS = 12_000  # to measure the rerank on
_NEVER_MISSED = 1e-9


def miss_bound(missed: np.ndarray, k: int) -> float:
    """An upper bound on the mean of the queries' miss rates. Seeing no miss proves only so much."""
    error = float(missed.std()) / np.sqrt(len(missed))
    return min(float(missed.mean()) + _STANDARD_ERRORS * error + 1 / (len(missed) * k), 1.0)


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
) -> Calibration:
    """The rerank's figures are left blank, as if it never missed."""
    ranks = [rank for rank in RANKS if samples.known_to(rank)]
    probe_counts, probe_costs, misses = [], [1.0], []
    for probes in PROBE_COUNTS:
        queries = _affordable(1.4 * probe_costs[-1], points.count)
        point = sweep.measure(strategy, probes, rates.gathered, queries, ranks[-1])
        probe_counts.append(probes)
        probe_costs.append(max(point.cost, probe_costs[-1]))
        missed = [1 - point.found[: samples.known_to(k), :k].mean(axis=1) for k in ranks]
        misses.append([miss_bound(*each) for each in zip(missed, ranks, strict=True)])
        if point.cost > table_ceiling(points.count, rates) or max(map(np.mean, missed)) < 0.001:
            break
    blank = np.ones((len(MARGINS), 1))
    return Calibration(
        strategy,
        sweep.curve,
        probe_counts,
        probe_costs[1:],
        np.minimum.accumulate(misses).tolist(),  # more probes find all that fewer do
        (blank * _NEVER_MISSED).tolist(),
        blank.tolist(),
        points.space.width,
    )


def _rerank_curve(
    index: Index,
    sweep: ProbeSweep,
    samples: SampleQueries,
    points: Points,
    k: int,
    executor: Executor,
) -> list[tuple[float, float]]:
    """(miss bound, rows rescored for each hit) at each margin, on realistic candidates."""
    calibration, rates = index.calibration, costs.sketch_rates(index.model.sketcher.lines)
    plan = calibration.plan(k, k, 0.04) or calibration.plan(k, 0, 0.04)
    assert plan is not None  # a blank rerank never misses, so a scan of sketches will do
    cost = plan.cost if plan.probes else plan.cost + points.count * rates.scanned
    size = min(samples.known_to(k), _affordable(cost, points.count), _ENOUGH_HITS // k)
    gathered = np.ones(size)
    if plan.probes:
        gathered = sweep.measure(calibration.strategy, plan.probes, 0, size, k).found.mean(axis=1)

    curve: list[tuple[float, float]] = []
    for margin in MARGINS:
        effort = plan.effort._replace(margin=margin)
        search = IndexSearch(effort, points, index, samples.selection, k)
        found = search.run(samples.queries[:size], executor, samples.rows)
        reached = (found.distances <= samples.distances[:size, k - 1 : k]).mean(axis=1)
        missed = np.maximum(gathered[:size] - reached, 0)
        depth = float(found.stats["rescored"].mean())
        curve.append((miss_bound(missed, k), max(depth / k, 1)))
        if not missed.any():
            break
        size = min(
            size, _affordable(cost + 2 * costs.rescoring(depth, points.space.width), points.count)
        )
        executor.check()
    while len(curve) < len(MARGINS):  # no miss is left to see, and errors' tails fall quickly
        curve.append((curve[-1][0] / 2, 1.5 * curve[-1][1]))
    return curve


def calibrate_rerank(
    index: Index, sweep: ProbeSweep, samples: SampleQueries, points: Points, executor: Executor
) -> Calibration:
    ranks = [k for k in MARGIN_RANKS if samples.known_to(k)]
    curves = np.array([_rerank_curve(index, sweep, samples, points, k, executor) for k in ranks])
    misses, depths = curves.transpose(2, 1, 0)  # each (margins, ranks)
    return replace(
        index.calibration,
        rerank_misses=np.minimum.accumulate(misses).tolist(),
        rescored=depths.tolist(),
    )
