"""The frame: a centre and a scale, by which a vector becomes a direction and a length."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.points.vectors import dot_product, load_wide, wide_zeros
from orthoplex_index.schema.space import COSINE, DOT, HAMMING, Space
from orthoplex_index.simd import (
    LANES,
    aligned,
    convert,
    get_as,
    kernel,
    lane_numbers,
    splat,
    store,
    total,
)

MAX_LENGTH = 1e15  # so that sums of squared lengths stay finite in float32
_OUTLIER = 20.0  # times the median distance from the centre


class Frame(NamedTuple):
    centre: np.ndarray  # (dim,) float32
    scale: float  # a typical distance from the centre, and the unit of lengths
    metric: int


def fit_frame(space: Space, sample: np.ndarray) -> Frame:
    """The mean and a typical distance from it. A few wild points move neither."""
    wide = space.decode(sample[:2048]).astype(np.float64)
    if space.metric == "cosine":
        wide /= np.linalg.norm(wide, axis=1, keepdims=True)
    gaps = np.linalg.norm(wide - np.median(wide[:255], axis=0), axis=1)
    usual = gaps <= _OUTLIER * np.median(gaps[gaps > 0]) if gaps.any() else gaps == 0
    centre = aligned(wide[usual].mean(axis=0), np.float32)
    gaps = np.linalg.norm(wide - centre, 1 if space.metric == "manhattan" else 2, axis=1)
    return Frame(centre, max(float(np.median(gaps)), float(gaps[usual].mean()), 1e-30), space.code)


@kernel
def to_directions(
    frame: Frame,
    vectors: np.ndarray,
    are_queries: bool,
    directions: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Unit rows, or zero for the centre itself. Rows of `directions` hold whole vectors.

    The subtraction is done in float64, so all that follows is safe from offsets and magnitudes.
    """
    dim = len(frame.centre)
    # For dot, moving every point by the centre changes no order, but moving the query would.
    centre_weight = 0.0 if are_queries and frame.metric == DOT else 1.0
    for number in range(len(vectors)):
        vector, direction = vectors[number], directions[number]
        if frame.metric == HAMMING:  # its square root is the euclidean distance of the bits
            for at in range(0, dim, LANES):
                bits = splat(get_as(vector, at // 32, np.int32)) >> (at & 16)
                store(direction, at, convert(bits >> lane_numbers() & 1, np.float32))
            vector = direction
        inverse_norm = 1 / np.sqrt(dot_product(vector, vector)) if frame.metric == COSINE else 1.0
        squares = wide_zeros()
        for at in range(0, dim, LANES):
            gap = (
                load_wide(vector, at, dim) * inverse_norm
                - load_wide(frame.centre, at, dim) * centre_weight
            )
            squares += gap * gap
        length = np.sqrt(total(squares))
        inverse = 1 / length if length > 0 else 0.0
        for at in range(0, dim, LANES):
            gap = (
                load_wide(vector, at, dim) * inverse_norm
                - load_wide(frame.centre, at, dim) * centre_weight
            )
            store(direction, at, convert(gap * inverse, np.float32))
        lengths[number] = min(length / frame.scale, MAX_LENGTH)
