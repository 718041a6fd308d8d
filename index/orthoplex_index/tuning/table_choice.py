"""Chooses the tables' shape by rule, and their reduction and reading by trial."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.hashing.families import draw_hash
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.polytopes import MAX_SIZE
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.calibration import Strategy
from orthoplex_index.search.model import (
    directions_of,
    fill_keys,
    projected,
    rotated_of,
    tables_from_keys,
)
from orthoplex_index.settings import IndexSettings
from orthoplex_index.simd import tiled
from orthoplex_index.tables.gather import WHOLE_BUCKET
from orthoplex_index.tables.segment import Segment
from orthoplex_index.tuning.axes import Axes
from orthoplex_index.tuning.examples import Examples
from orthoplex_index.tuning.ladder import Ladder

Option = TypeVar("Option")

TRIAL_RECALL = 0.96
_ENTRIES_A_BUCKET = 10
_REDUCED_DIMS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, MAX_SIZE)
_WHITENINGS = (0.0, 0.12, 0.25)
_PREFIXES = (16, 24, 36, 56, 96, 256, 1024, WHOLE_BUCKET)
_LEADERS = (0, 256, 1024, 4096, 16384)


@dataclass(frozen=True)
class TableShape:
    tables: int
    polytope_dim: int
    spill: int


def _polytope_dim(entries: int) -> int:
    return 1 << min(max(round(math.log2(entries / _ENTRIES_A_BUCKET / 4) / 2), 3), 9)


def choose_shape(count: int, width: int, given: IndexSettings) -> TableShape:
    """More entries a point always buy speed, so memory decides: half a vector's, within limits."""
    tables = given.tables or 32
    entries = min(max(width // 2, 96), 192)
    spill = given.spill or min(max(round(entries / tables), 1), 8)
    return TableShape(tables, given.polytope_dim or _polytope_dim(count * spill), spill)


def _descend(cost: Callable[[Option], float], options: Sequence[Option], at: int) -> Option:
    """A local minimum, reached from `options[at]` with as few trials as can be."""
    for step in (-1, 1):
        while 0 <= at + step < len(options) and cost(options[at + step]) < 0.98 * cost(options[at]):
            at += step
    return options[at]


class _ReductionTrial:
    """A small copy of the problem: some examples' true neighbours, among random other rows."""

    def __init__(
        self,
        points: Points,
        frame: Frame,
        axes: Axes,
        examples: Examples,
        rng: np.random.Generator,
        crew: Crew,
    ) -> None:
        neighbours = examples.neighbours[:256, :10]
        others = rng.choice(
            points.alive.rows,
            min(max(points.count // 8, 2000), 40_000, points.count),
            replace=False,
        )
        rows = np.union1d(neighbours, others).astype(np.int32)
        self._neighbours = np.searchsorted(rows, neighbours).astype(np.int32)
        self._axes, self._crew, self._seed = axes, crew, rng.integers(2**63)
        self._is_dot = points.space.metric == "dot"
        basis = tiled(axes.basis[:, :MAX_SIZE])
        parts = [
            directions_of(frame, points.read_vectors(some))
            for some in np.array_split(rows, len(rows) // 512 + 1)
        ]
        self._points = np.vstack([projected(directions, basis) for directions, _ in parts])
        self._weights = np.concatenate([lengths for _, lengths in parts]) ** np.float32(
            self._is_dot
        )
        self._queries = projected(
            directions_of(frame, examples.queries[:256], not self._is_dot)[0], basis
        )

    def cost(self, reduced_dim: int, whitening: float) -> float:
        reduction = np.diag(np.linalg.norm(self._axes.scaled(reduced_dim, whitening), axis=0))
        count, spill = len(self._points), 3
        rng = np.random.default_rng(self._seed)
        hash = draw_hash("hadamard", reduction, 16, _polytope_dim(count * spill), rng)
        keys, rows = np.empty((16, count, spill), np.uint32), np.arange(count, dtype=np.int32)
        self._crew.split(
            count,
            1024,
            lambda a, b: fill_keys(hash, self._points[a:b], self._weights[a:b], keys, a),
        )
        segment = Segment(0, count, *tables_from_keys(hash, keys, rows, self._crew), rows[:0])
        ladder = Ladder(
            hash, segment, rotated_of(hash, self._queries), self._neighbours, self._crew
        )
        ceiling = costs.sketch_scan(count, 1)
        cost = ladder.cost_of(TRIAL_RECALL, Strategy(48, 1, 0), costs.per_candidate(1), ceiling)[0]
        return cost * (1 + reduced_dim / 1500)  # hashing takes longer too


def choose_reduction(
    points: Points,
    frame: Frame,
    axes: Axes,
    examples: Examples,
    given: int | None,
    rng: np.random.Generator,
    crew: Crew,
) -> np.ndarray:
    """(dim, r). Fewer axes bring neighbours closer in angle, but strangers too."""
    most = min(points.space.dim, MAX_SIZE)
    dims = (
        [min(given, most)] if given else [dim for dim in _REDUCED_DIMS if dim < 0.9 * most] + [most]
    )
    cost = cache(_ReductionTrial(points, frame, axes, examples, rng, crew).cost)
    energy = np.cumsum(axes.variances) / axes.variances.sum()
    guess = min(
        int(np.searchsorted(dims, min(int(np.searchsorted(energy, 0.8)), 96))), len(dims) - 1
    )
    dim = _descend(lambda each: cost(each, 0.0), dims, guess)
    whitening = _descend(lambda each: cost(dim, each), _WHITENINGS, 0)
    return axes.scaled(dim, whitening)


def choose_strategy(
    ladder: Ladder, candidate_cost: float, ceiling: float, is_dot: bool
) -> tuple[Strategy, float]:
    """The cheapest way to read the tables, and the candidates that it gives."""
    tried: dict[Strategy, tuple[float, float]] = {}

    def cost(strategy: Strategy) -> float:
        if strategy not in tried:
            best = min((each for each, _ in tried.values()), default=ceiling)
            tried[strategy] = ladder.cost_of(
                TRIAL_RECALL, strategy, candidate_cost, min(best, ceiling)
            )
        return tried[strategy][0]

    leaders = min(_LEADERS, key=lambda each: cost(Strategy(36, 1, each))) if is_dot else 0
    for votes in (1, 2):
        options = [Strategy(prefix, votes, leaders) for prefix in _PREFIXES]
        cost(options[-1])
        _descend(cost, options, 2)
    best = min(tried, key=cost)
    return best, tried[best][1]
