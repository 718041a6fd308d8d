"""Samples of a collection to fit and calibrate on."""

import numpy as np
from xxhash import xxh3_64_intdigest

from orthoplex_index.points.view import Points

_MOST_LOOKED_AT = 1 << 18
_LEAST = 64


def distinct_rows(points: Points, size: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `size` random rows, with no vector twice if that leaves enough.

    Thousands of copies of one vector would otherwise decide how the rest are searched.
    """
    drawn = rng.choice(points.alive.rows, min(points.count, _MOST_LOOKED_AT), replace=False)
    first_seen: dict[int, int] = {}
    for start in range(0, len(drawn), 256):
        rows = drawn[start : start + 256]
        for row, vector in zip(rows.tolist(), points.read_vectors(rows), strict=True):
            first_seen.setdefault(xxh3_64_intdigest(vector.data), row)
        if len(first_seen) >= size:
            break
    return (
        np.array(list(first_seen.values())[:size], np.int32)
        if len(first_seen) >= _LEAST
        else drawn[:size]
    )
