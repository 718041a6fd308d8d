"""Calibration of walks: the fit of their stopping rule to the traces of sample queries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.inputs import RANKS
from orthoplex_index.search.knn.walk_calibration import STARTS, WalkCalibration
from orthoplex_index.tuning.calibrate import miss_bound
from orthoplex_index.tuning.sample_queries import SampleQueries
from orthoplex_index.tuning.walk_traces import CANDIDATES, EXPANDED, Traces, trace_walks

_LEVELS = 48
_FITTED_UP_TO = 100  # deeper ranks have too few queries, and take this one's weights
_START_QUERIES, _LEAST_FIRST_MISS = 128, 0.12
_RIDGE = 1.0
_ERRORS = 1.0  # standard errors that are added to a miss rate
_REFERENCE_MISS = 0.035
_FAR_MISS = 0.055  # the most that far queries should miss where the usual ones miss that
_FAR_RATIO = 2.0  # times the miss rate asked for, which far queries may not clearly pass
# Factors on the weights of the work done. A higher one evens out the queries' work, and a lower one
# their recall. Below 1, the few hardest queries cost more than all the rest, unless k is large.
_WORK_WEIGHTS = (1.3, 1.15, 1.0)
_DEEP_WORK_WEIGHTS, _DEEP_RANK = (*_WORK_WEIGHTS, 0.85, 0.7), 100


def _with_start(
    points: Points, index: Index, samples: SampleQueries, executor: Executor
) -> WalkCalibration:
    """With the largest start after which the shortest walks still leave a low recall possible."""
    few = replace(
        samples,
        queries=samples.queries[:_START_QUERIES],
        neighbours=samples.neighbours[:, :10].copy(),
    )
    for start in STARTS:
        calibration = replace(index.walk_calibration, start=start)
        missed = trace_walks(points, index, calibration, few, executor).missed[:, RANKS.index(10)]
        if np.nanmax(missed, axis=1).mean() >= _LEAST_FIRST_MISS:
            break
    return calibration


def _fit_weights(groups: Sequence[Traces]) -> np.ndarray:
    """A logistic regression of the share found on the evidence, with no negative weight."""
    seen = np.vstack([each.seen[np.isfinite(each.missed)] for each in groups]).astype(float)
    found = 1 - np.concatenate([each.missed[np.isfinite(each.missed)] for each in groups])
    mean, spread = seen.mean(axis=0), seen.std(axis=0) + 1e-3
    mean[0], spread[0] = 0, 1
    standard, in_use = (seen - mean) / spread, np.ones(len(mean), bool)
    while True:
        inputs, weights = standard * in_use, np.zeros(len(mean))
        for _ in range(8):  # Newton's method
            predicted = expit(inputs @ weights)
            curvature = (inputs.T * (predicted * (1 - predicted))) @ inputs
            curvature += _RIDGE * np.eye(len(mean))
            weights += np.linalg.solve(curvature, inputs.T @ (found - predicted) - _RIDGE * weights)
        if weights[1:].min() >= 0:
            break
        in_use[1 + weights[1:].argmin()] = False
    weights /= spread
    weights[0] = 0
    # A walk's sum must rise as it goes on, even where nothing was missed to learn that from.
    weights[CANDIDATES] += max(0.7 - weights[CANDIDATES] - weights[EXPANDED], 0)
    return weights


def _levels_for(traces: Traces, weights: np.ndarray) -> np.ndarray:
    scores = (traces.seen @ weights)[np.isfinite(traces.missed)]
    low, high = np.quantile(scores, [0.01, 0.9])
    return low + (high + 3 - low) * np.linspace(0, 1, _LEVELS) ** 1.3


def _balanced(weights: np.ndarray, usual: Traces, far: Sequence[Traces], rank: int) -> np.ndarray:
    """With the most weight on the work done at which far queries keep up with the usual ones."""
    for factor in _WORK_WEIGHTS if rank < _DEEP_RANK else _DEEP_WORK_WEIGHTS:
        tried = weights.copy()
        tried[[CANDIDATES, EXPANDED]] *= factor
        levels = _levels_for(usual, tried)
        ours, *theirs = (each.stopped(tried, levels)[0].mean(axis=0) for each in (usual, *far))
        if np.interp(-_REFERENCE_MISS, -ours, np.max(theirs, axis=0)) <= _FAR_MISS:
            break
    return tried


def calibrate_walk(
    points: Points,
    index: Index,
    usual_queries: Sequence[SampleQueries],
    far_queries: Sequence[SampleQueries],
    executor: Executor,
) -> WalkCalibration:
    """Each group of usual queries gets the recall, and the far ones come near it."""
    calibration = _with_start(points, index, usual_queries[0], executor)
    usual, far = (
        [trace_walks(points, index, calibration, each, executor) for each in groups]
        for groups in (usual_queries, far_queries)
    )
    weights: list[np.ndarray] = []
    columns = []
    for place, rank in enumerate(RANKS[: usual[0].missed.shape[1]]):
        groups = [each.at_rank(place) for each in usual]
        harder = [each.at_rank(place) for each in far if rank <= _FITTED_UP_TO]
        weights.append(
            _balanced(_fit_weights([*groups, *harder]), groups[0], harder, rank)
            if harder
            else weights[-1]
        )
        levels = _levels_for(groups[0], weights[-1])
        stops = [each.stopped(weights[-1], levels) for each in groups]
        bounds = [miss_bound(missed, rank, _ERRORS) for missed, _, _ in stops]
        # Where the usual queries are all easy, a low level suits them and would fail the rest.
        for each in harder:
            missed = each.stopped(weights[-1], levels)[0]
            bounds.append(miss_bound(missed, rank, -_ERRORS) / _FAR_RATIO)
        _, cost, lists = (each.mean(axis=0) for each in stops[0])
        columns.append((levels, np.minimum.accumulate(np.max(bounds, axis=0)), cost, lists))
    levels, misses, cost, lists = np.transpose(columns, (1, 2, 0))  # each (levels, ranks)
    return replace(
        calibration,
        weights=np.array(weights).tolist(),
        levels=levels.tolist(),
        misses=misses.tolist(),
        costs=cost.tolist(),
        probe_counts=lists[:, RANKS.index(10)].tolist(),
    )
