"""Searches by radius: any near point, or all of them."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.results import Stats
from orthoplex_index.search.exact import first_within, nearest_within


@dataclass(slots=True)
class Within:
    rows: np.ndarray  # int32, nearest first
    distances: np.ndarray
    truncated: bool
    failure_bound: float
    stats: Stats


def find_near(points: Points, selection: Selection, query: np.ndarray, reach: float) -> Within:
    rows = selection.rows
    at, distance = first_within(points.vectors, rows, query, reach)
    stats = Stats("exact", 0, min(at + 1, len(rows)))
    return Within(rows[at : at + 1], np.array([distance]), False, 0.0, stats)


def find_in_range(
    points: Points, selection: Selection, query: np.ndarray, radius: float, limit: int
) -> Within:
    rows = selection.rows
    size = max(min(limit, len(rows)), 1)
    distances, nearest = np.empty(size), np.empty(size, np.int32)
    within = nearest_within(points.vectors, rows, query, radius, distances, nearest)
    return Within(
        nearest[:within], distances[:within], within > limit, 0.0, Stats("exact", 0, len(rows))
    )
