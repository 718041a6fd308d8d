"""The stopping rule of a walk: a weighted sum of what the query has seen must reach zero.

A query whose k-th hit is far has many more rivals for that place, and needs a longer walk than one
whose hits are close. Calibration fits the weights, so that the sum foretells the share of true
neighbours still missed, and sets the constant for the recall that is asked.
"""

import math
from typing import NamedTuple

import numpy as np

from orthoplex_index.points.selection import is_selected
from orthoplex_index.schema.space import DOT
from orthoplex_index.search.knn.estimation import Query
from orthoplex_index.search.knn.inputs import RANKS, Search
from orthoplex_index.search.knn.walk import Progress
from orthoplex_index.search.scratch import Scratch
from orthoplex_index.simd import (
    INFINITY,
    count_at_most,
    end_values,
    get,
    inline,
    kernel,
    limit_near_rank,
    put,
)

# For each rank, its place among RANKS, with a fraction where it falls between two of them.
_PLACES = np.interp(np.log(np.arange(RANKS[-1] + 1).clip(1)), np.log(RANKS), range(len(RANKS)))
_SKEWED = 1.25


class Evidence(NamedTuple):
    """What a walk has seen. Each number rises as fewer neighbours are likely to be missing."""

    constant: float  # always 1
    alignment: float  # the logarithm of about the cosine between the query and its k-th hit
    nearness: float  # the logarithm of the inverse of that hit's squared distance
    gap: float  # from -1 to 1: how far the frontier is beyond that hit
    candidates: float  # their logarithm
    expanded: float  # the same


@inline
def evidence(search: Search, scratch: Scratch, query: Query, at: Progress, kth: float) -> Evidence:
    """`kth` is the estimate of the k-th hit. A typical point has length 1 in those units."""
    alignment, squared_distance = -kth, 1.0
    if search.arrays.frame.metric != DOT:
        length = max(np.float64(scratch.lengths[query.slot]), 1e-6)
        alignment, squared_distance = (1 - kth) / (2 * length), max(kth + length * length, 1e-4)
    gap = min(at.frontier, 1e30) - kth
    return Evidence(
        1.0,
        math.log(min(max(alignment, 0.02), 50.0)),
        -math.log(squared_distance),
        gap / (abs(gap) + squared_distance),
        math.log(at.candidates + 1.0),
        math.log(at.expanded + 1.0),
    )


@kernel
def rank_of_hits(search: Search, scratch: Scratch, known: int, count: int) -> tuple[float, int]:
    """The rank of the hits, and the estimate of the candidate that has this rank.

    With no row excluded, the hits would be about as hard to find as the `rank` nearest. Too few
    hits give a rank of 0. The candidates from `known` on are new since the last call.
    """
    (rows, estimates), scope = scratch.candidates, search.scope
    k = min(search.k, search.effort.walk.hits)
    if scope.is_everything:
        return np.float64(limit_near_rank(estimates, count, k)), k if count >= k else 0
    allowed = scratch.allowed
    for number in range(known, count):
        is_allowed = is_selected(scope.bitmap, get(rows, number))
        put(allowed, number, max(get(estimates, number), -INFINITY if is_allowed else INFINITY))
    end_values(allowed, count)
    kth, half = limit_near_rank(allowed, count, k), (k + 1) // 2
    hits = count_at_most(allowed, count, kth)
    if hits < k:
        return 0.0, 0
    middle = limit_near_rank(allowed, count, half)
    by_middle = count_at_most(estimates, count, middle) / count_at_most(allowed, count, middle)
    by_last = count_at_most(estimates, count, kth) / hits
    rank = int(k * max(by_last, by_middle) + 0.5)
    if by_middle > _SKEWED * by_last:  # the nearest rows are excluded, so all hits are far down
        kth = limit_near_rank(estimates, count, rank)
    return np.float64(kth), rank


@inline
def has_seen_enough(search: Search, seen: Evidence, rank: int) -> bool:
    weights = search.effort.walk.weights
    place = min(get(_PLACES, min(rank, RANKS[-1])), len(weights) - 1.0)
    low, high, fraction = int(place), math.ceil(place), place - int(place)
    score = 0.0
    for number, value in enumerate(seen):
        score += value * (weights[low, number] * (1 - fraction) + weights[high, number] * fraction)
    return score >= 0
