"""Estimates of the distances from one query to its candidates, made from their sketches."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.points.vectors import dot_product
from orthoplex_index.schema.space import COSINE, DOT
from orthoplex_index.search.exact.scan import distances_to
from orthoplex_index.search.knn.inputs import Search
from orthoplex_index.search.scratch import Scratch
from orthoplex_index.simd import end_values, kernel
from orthoplex_index.sketches.estimates import Weights, estimate, prepare_query


class Scale(NamedTuple):
    """The units of one query's estimates, which rise with distance but are not distances.

    An exact distance d is `(linear + squared * d) * d + constant` in those units.
    """

    linear: float
    squared: float
    constant: float
    step: float  # times a record's factor: the change in an estimate for one quantization level
    weights: Weights  # turn a product with a sketch into those units
    fine_weights: Weights  # the same for the 8-bit codes


class Query(NamedTuple):
    """One query, ready for estimates. Its quantized coordinates are in the scratch."""

    vector: np.ndarray  # (width,) float32
    slot: int  # its row in the scratch's block of projected queries
    scale: Scale


@kernel
def quantize_query(search: Search, scratch: Scratch, vector: np.ndarray, slot: int) -> Scale:
    """Fill the scratch's codes from row `slot` of the projected block, which is `vector`."""
    index, none = search.arrays, Weights(np.float32(0), np.float32(0), np.float32(0))
    if not index.sketcher.lines:
        return Scale(1.0, 0.0, 0.0, 0.0, none, none)
    metric, unit, length = index.frame.metric, index.frame.scale, np.float64(scratch.lengths[slot])
    gain, spare, fine = -1.0 if metric == DOT else -2 * length, scratch.unquantized, none
    weights = prepare_query(
        index.sketcher, scratch.sketch_coordinates[slot], gain, spare, scratch.codes
    )
    if index.fine_sketcher.lines:
        direction = scratch.directions[slot]
        fine = prepare_query(index.fine_sketcher, direction, gain, spare, scratch.fine_codes)
    if metric == DOT:
        per_unit = 1 / max(np.sqrt(dot_product(vector, vector)) * unit, 1e-150)
        origin = dot_product(vector, index.frame.centre) * per_unit
        return Scale(per_unit, 0.0, origin, -gain, weights, fine)
    # Estimates leave out the query's own squared length, which is the same for every row.
    if metric == COSINE:
        return Scale(2 / unit**2, 0.0, -length * length, -gain, weights, fine)
    return Scale(0.0, 1 / unit**2, -length * length, -gain, weights, fine)


@kernel
def estimate_rows(search: Search, scratch: Scratch, query: Query, start: int, stop: int) -> None:
    """Estimate the candidates from `start` to `stop`. With no sketches, the distances are exact."""
    index, (rows, values) = search.arrays, scratch.candidates
    rows, out, weights = rows[start:stop], values[start:], query.scale.weights
    if start < stop and index.sketcher.lines:
        estimate(index.sketcher.bits, index.records, rows, scratch.codes, weights, out)
    elif start < stop:
        distances_to(search.vectors, rows, query.vector, out)
    end_values(values, stop)
