"""The choice of the axes that are hashed. Fewer bring all points closer in angle, near or not."""

from functools import cache, partial

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.families import Shape, draw_hash, hadamard
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.polytopes import MAX_SIZE
from orthoplex_index.hashing.reductions import Reduction
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.batch_steps import Centred, centred, projected, rotated_of
from orthoplex_index.search.knn.table_calibration import Strategy
from orthoplex_index.search.model import segment_of
from orthoplex_index.simd import tiled_units
from orthoplex_index.tables.fingerprints import fingerprints_of
from orthoplex_index.tuning.axes import Axes
from orthoplex_index.tuning.probe_sweep import TRIAL_QUERIES, ProbeSweep
from orthoplex_index.tuning.sample_queries import SampleQueries
from orthoplex_index.tuning.table_choice import TRIAL_RECALL, descend, polytope_dim_for

_REDUCED_DIMS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
# A small copy has few unrelated points, which flatters few axes by this power of their number.
_FEWER_AXES_PENALTY, _MANY_AXES = 0.4, 96
_WHITENINGS = (0.0, 0.12, 0.25, 0.37)
_FLAT = 3.0  # a ratio of variances below which whitening changes nothing that a trial could see
_ENTRY_AXES, _ENTRY_WHITENING = 64, 0.12
_TABLES, _SPILL = 16, 3
_STRATEGY = Strategy(prefix=256, collisions=1, longest_rows=0, entries_per_probe=32)


class _Trial:
    """A small copy of the problem: some queries' true neighbours, among random other rows."""

    def __init__(
        self,
        points: Points,
        frame: Frame,
        axes: Axes,
        samples: SampleQueries,
        rng: np.random.Generator,
        executor: Executor,
    ) -> None:
        neighbours = samples.neighbours[:TRIAL_QUERIES, :10]
        size = min(max(points.count // 8, 2000), 40_000, points.count)
        rows = np.union1d(neighbours, rng.choice(points.alive.rows, size, replace=False))
        self._neighbours = np.searchsorted(rows, neighbours).astype(np.int32)
        self._fingerprints = fingerprints_of(points.vectors, rows)
        self._axes, self._executor, self._seed = axes, executor, rng.integers(2**63)
        self._is_dot = points.space.metric == "dot"
        basis = tiled_units(axes.basis[:, :MAX_SIZE])

        def on_axes(vectors: np.ndarray, are_queries: bool = False) -> Centred:
            directions, lengths = centred(frame, vectors, are_queries)
            return Centred(projected(directions, basis), lengths)

        parts = [
            on_axes(points.read_vectors(some))
            for some in np.array_split(rows, len(rows) // 256 + 1)
        ]
        self._points = Centred(*map(np.concatenate, zip(*parts, strict=True)))
        self._queries = on_axes(samples.queries[:TRIAL_QUERIES], are_queries=True)

    def _read(self, start: int, stop: int) -> Centred:
        return Centred(self._points.directions[start:stop], self._points.lengths[start:stop])

    def cost(self, reduced_dim: int, whitening: float) -> float:
        scales = np.linalg.norm(self._axes.scaled(reduced_dim, whitening), axis=0)
        rows = np.arange(len(self._points.lengths), dtype=np.int32)
        shape = Shape(reduced_dim, _TABLES, polytope_dim_for(len(rows) * _SPILL))
        hash = draw_hash(
            hadamard, Reduction(np.diag(scales)), shape, np.random.default_rng(self._seed)
        )
        segment = segment_of(
            hash,
            _SPILL,
            range(len(rows)),
            rows,
            self._fingerprints,
            self._read,
            self._is_dot,
            self._executor,
        )
        sweep = ProbeSweep(
            hash, segment, rotated_of(hash, self._queries), self._neighbours, self._executor
        )
        rates = costs.sketch_rates(1)
        cost, _ = sweep.cost_of(TRIAL_RECALL, _STRATEGY, rates.gathered, rates.scanned * len(rows))
        return cost * min(reduced_dim, _MANY_AXES) ** -_FEWER_AXES_PENALTY


def entry_axes(axes: Axes, polytope_dim: int, given: int | None) -> Reduction:
    """For tables that lead into links. The choice matters little there, so it needs no trial."""
    usual = MAX_SIZE if axes.is_flat else min(max(polytope_dim, _ENTRY_AXES), 2 * _ENTRY_AXES)
    size = min(given or usual, axes.basis.shape[1])
    return Reduction(axes.scaled(size, 0.0 if size == len(axes.basis) else _ENTRY_WHITENING))


def choose_axes(
    points: Points,
    frame: Frame,
    axes: Axes,
    samples: SampleQueries,
    given: int | None,
    rng: np.random.Generator,
    executor: Executor,
) -> Reduction:
    """Principal axes, perhaps partly whitened. Asking for all gives a rotation."""
    most = min(given or MAX_SIZE, points.space.dim)
    if axes.is_flat or (given is not None and given >= points.space.dim):
        return Reduction(axes.basis[:, :most])
    dims = [dim for dim in _REDUCED_DIMS if dim < 0.9 * most and not given] + [most]
    cost = cache(_Trial(points, frame, axes, samples, rng, executor).cost)
    holding_most = int(np.searchsorted(np.cumsum(axes.variances), 0.8 * axes.variances.sum()))
    guess = min(int(np.searchsorted(dims, min(holding_most, _MANY_AXES))), len(dims) - 1)

    def best_whitening(dim: int, start: float) -> float:
        if axes.variances[0] < _FLAT * axes.variances[dim - 1]:
            return 0.0
        return descend(partial(cost, dim), _WHITENINGS, _WHITENINGS.index(start))

    # Whitening comes first: without it, the number of axes makes little difference.
    whitening = best_whitening(dims[guess], 0.0)
    dim = descend(lambda each: cost(each, whitening), dims, guess)
    return Reduction(axes.scaled(dim, best_whitening(dim, whitening)))
