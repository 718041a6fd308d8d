"""The division of points into small, overlapping groups, so that neighbours mostly share one.

Each point goes to several of its nearest among some random pivots, and each part is divided again
until it is small. The scheme is that of PiPNN.
"""

from collections.abc import Iterator

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.links.products import (
    ROWS,
    Codes,
    Columns,
    empty_columns,
    fill_columns,
    measure_block,
    tag_of,
    tagged,
)
from orthoplex_index.simd import (
    INFINITY,
    LANES,
    kernel,
    lane_numbers,
    largest,
    load16,
    minimum,
    select,
    splat,
)

LARGEST_GROUP = 512
_GROUP = 256  # points in a group, on average
_FANOUTS = (8, 4)  # the pivots that a point goes to at each level; after those, one
_MOST_PIVOTS = 512
_DEEPEST = 6  # levels, after which the points that are still together are taken to be alike
_POINTS_A_STEP = 4096


@kernel
def _nearest_pivots(
    codes: Codes, points: np.ndarray, pivots: Columns, count: int, out: np.ndarray
) -> None:
    """Fill a row of `out` for each point, with the numbers of near ones among `count` pivots.

    Only the nearest pivot in each lane competes, which is much quicker and does as well.
    """
    for first in range(0, len(points), ROWS):
        measure_block(codes, points, first, pivots, 0, count)
        for number in range(first, min(first + ROWS, len(points))):
            distances, nearest = pivots.distances[number - first], splat(INFINITY)
            for at in range(0, count, LANES):
                nearest = minimum(tagged(load16(distances, at), lane_numbers() + at), nearest)
            for choice in range(out.shape[1]):
                pivot = tag_of(-largest(0 - nearest))
                nearest = select(lane_numbers() == pivot % LANES, splat(INFINITY), nearest)
                out[number, choice] = pivot


def _divide(
    codes: Codes, points: np.ndarray, level: int, rng: np.random.Generator, executor: Executor
) -> list[np.ndarray]:
    fanout = _FANOUTS[level] if level < len(_FANOUTS) else 1
    # The two levels that overlap share the work of getting down to a group's size.
    size = _GROUP if level else int(2 * (len(points) * _GROUP) ** 0.5)
    count = min(max(len(points) * fanout // size, 3 * fanout), _MOST_PIVOTS)
    pivots, chosen = (
        rng.choice(points, count, replace=False),
        np.empty((len(points), fanout), np.uint16),
    )

    def assign(start: int, stop: int) -> None:
        fill_columns(codes, pivots, columns := empty_columns(codes, count))
        _nearest_pivots(codes, points[start:stop], columns, count, chosen[start:stop])

    executor.split(len(points), _POINTS_A_STEP, assign)
    members = points[np.argsort(chosen.ravel(), kind="stable") // fanout]
    ends = np.cumsum(np.bincount(chosen.ravel())).tolist()
    return [members[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def first_parts(codes: Codes, rng: np.random.Generator, executor: Executor) -> list[np.ndarray]:
    """The first level, whose parts can be worked on side by side."""
    points = np.arange(len(codes.terms), dtype=np.int32)
    return [points] if len(points) <= LARGEST_GROUP else _divide(codes, points, 0, rng, executor)


def groups_of(
    codes: Codes, part: np.ndarray, rng: np.random.Generator, level: int = 1
) -> Iterator[np.ndarray]:
    """Groups of at most LARGEST_GROUP points, from one of those parts."""
    if len(part) <= LARGEST_GROUP:
        yield part
    elif level < _DEEPEST:
        for each in _divide(codes, part, level, rng, Executor()):
            yield from groups_of(codes, each, rng, level + 1)
    else:
        yield from np.array_split(rng.permutation(part), len(part) // _GROUP)
