"""The choice of a sketch's bits and dimensions: many coarse coordinates, or few fine ones."""

import numpy as np

from orthoplex_index.hashing.families import isometry
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.points.view import Points
from orthoplex_index.schema.settings import IndexSettings
from orthoplex_index.search import costs
from orthoplex_index.search.batch_steps import centred, fill_records, projected
from orthoplex_index.simd import LANES, zeros
from orthoplex_index.sketches.estimates import estimate, prepare_query
from orthoplex_index.sketches.quantizers import SKETCH_BITS
from orthoplex_index.sketches.records import Sketcher, capacity, make_sketcher, no_records
from orthoplex_index.tuning.axes import Axes
from orthoplex_index.tuning.sample_queries import SampleQueries

MAX_CHOSEN_DIM = 1024
_QUERIES = 48
_NEIGHBOURS = 32
_REACH = 3.0  # errors; wider than a search goes, as other rows err more than these neighbours


class SketchTrial:
    """Predicts the rerank's depth from a sketch's errors on near neighbours."""

    def __init__(self, points: Points, frame: Frame, samples: SampleQueries) -> None:
        self._space = points.space
        self._is_dot = points.space.metric == "dot"
        neighbours = samples.neighbours[:_QUERIES, :_NEIGHBOURS]
        self._rows = np.arange(neighbours.size, dtype=np.int32).reshape(neighbours.shape)
        self._points = centred(frame, points.read_vectors(neighbours.ravel()))
        self._queries, lengths = centred(frame, samples.queries[:_QUERIES], are_queries=True)
        distances, lengths = samples.distances[:_QUERIES] / frame.scale**2, lengths.astype(float)
        if self._is_dot:
            self._gains, self._truth = -lengths, distances
        else:
            squared = 2 if points.space.metric == "cosine" else samples.distances[:_QUERIES]
            self._gains, self._truth = -2 * lengths, distances * squared

    def depth(self, sketcher: Sketcher) -> float:
        records = no_records(sketcher, self._rows.size)
        fill_records(sketcher, self._points, self._is_dot, records)
        places = 8 * len(sketcher.columns) + LANES
        values, codes = zeros(places, np.float32), zeros(places, np.int8)
        estimates, depths = np.empty(_NEIGHBOURS + LANES, np.float32), []
        queries = projected(self._queries, sketcher.projection)
        for query, gain, rows, truth in zip(
            queries, self._gains, self._rows, self._truth, strict=True
        ):
            weights = prepare_query(sketcher, query, gain, values, codes)
            estimate(sketcher.bits, records, rows, codes, weights, estimates)
            reach = truth[9] + _REACH * np.std(truth[: len(rows)] - estimates[: len(rows)])
            within = np.searchsorted(truth, reach)
            # Past the neighbours that are known, suppose that their number grows as a square.
            beyond = (reach - truth[9]) / max(truth[-1] - truth[9], 1e-30)
            depths.append(min(within * min(max(beyond, 1), 1e3) ** 2, 50 * len(truth)))
        return float(np.mean(depths))

    def cost(self, sketcher: Sketcher, candidates: float) -> float:
        depth = max(min(self.depth(sketcher), candidates), 15)
        unpacking = candidates * sketcher.lines * (0.4 if sketcher.bits <= 2 else 0.0)
        return (
            candidates * costs.sketch_rates(sketcher.lines).gathered
            + unpacking
            + costs.rescoring(depth, self._space.width)
            + costs.MULTIPLY_ADD * sketcher.projection.size
        )


def _shapes(dim: int, given: IndexSettings, lines: int) -> list[tuple[int, int]]:
    """(bits, coordinates) of the sketches worth trying at that size."""
    shapes = []
    for bits in [given.sketch_bits] if given.sketch_bits else SKETCH_BITS:
        coordinates = given.sketch_dim or min(capacity(bits, lines), MAX_CHOSEN_DIM)
        # Far more coordinates than dimensions is a poor way to spend bits, when there is a choice.
        if given.sketch_bits or bits == 8 or coordinates < 1.9 * dim:
            shapes.append((bits, coordinates))
    return shapes


def choose_sketcher(
    trial: SketchTrial,
    axes: Axes,
    given: IndexSettings,
    candidates: float,
    rng: np.random.Generator,
) -> tuple[Sketcher, int]:
    """The sketcher, and its number of coordinates."""
    dim = len(axes.basis)
    options: list[tuple[float, Sketcher, int]] = []
    for lines in (1,) if given.sketch_dim else (1, 2, 4, 8):
        if options and candidates * costs.sketch_rates(lines).gathered > min(
            each[0] for each in options
        ):
            break
        for bits, coordinates in _shapes(dim, given, lines):
            kept = min(coordinates, axes.basis.shape[1])
            # The rotation evens out the coordinates' variances, as one quantizer serves them all.
            projection = axes.basis[:, :kept] @ isometry(rng, kept, coordinates)
            sketcher = make_sketcher(projection, bits)
            options.append((trial.cost(sketcher, candidates), sketcher, coordinates))
        if min(options, key=lambda each: each[0])[1].lines < lines:
            break
    return min(options, key=lambda each: each[0])[1:]
