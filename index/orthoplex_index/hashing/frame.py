"""The first step to a hash or a sketch: a vector as a direction and a length from a centre."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.points.vectors import dot_product, load_wide, wide_zeros
from orthoplex_index.simd import LANES, convert, kernel, store, total

MAX_LENGTH = 1e15  # so that sums of squared lengths stay finite in float32


class Frame(NamedTuple):
    centre: np.ndarray  # (dim,) float32
    scale: float  # a typical distance from the centre, and the unit of lengths
    spherical: bool  # whether vectors are normalised first, as cosine needs


@kernel
def to_directions(
    frame: Frame, vectors: np.ndarray, centred: bool, directions: np.ndarray, lengths: np.ndarray
) -> None:
    """Unit rows, or zero for the centre itself. Rows of `directions` hold whole vectors.

    The subtraction is done in float64, so all that follows is safe from offsets and magnitudes.
    """
    dim = len(frame.centre)
    pull = 1.0 if centred else 0.0
    for number in range(len(vectors)):
        vector, direction = vectors[number], directions[number]
        shrink = 1 / np.sqrt(dot_product(vector, vector)) if frame.spherical else 1.0
        squares = wide_zeros()
        for at in range(0, dim, LANES):
            gap = load_wide(vector, at, dim) * shrink - load_wide(frame.centre, at, dim) * pull
            squares += gap * gap
        length = np.sqrt(total(squares))
        inverse = 1 / length if length > 0 else 0.0
        for at in range(0, dim, LANES):
            gap = load_wide(vector, at, dim) * shrink - load_wide(frame.centre, at, dim) * pull
            store(direction, at, convert(gap * inverse, np.float32))
        lengths[number] = min(length / frame.scale, MAX_LENGTH)
