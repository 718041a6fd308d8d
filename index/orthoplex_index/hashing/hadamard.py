"""Sixteen Hadamard transforms at once, one in each lane, so that a butterfly needs no shuffle."""

import numpy as np

from orthoplex_index.simd import LANES, Vector, get, inline, kernel, load16, store

MIN_SIZE = 8


def hadamard_matrix(size: int) -> np.ndarray:
    """Sylvester's ±1 matrix, for a size that is a power of two."""
    index = np.arange(size)
    return 1.0 - 2 * (np.bitwise_count(index[:, None] & index) & 1)


@inline
def _butterfly4(
    a: Vector, b: Vector, c: Vector, d: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@inline
def _signed4(
    values: np.ndarray, signs: np.ndarray, at: int
) -> tuple[Vector, Vector, Vector, Vector]:
    return _butterfly4(
        load16(signs, at * LANES) * get(values, at),
        load16(signs, (at + 1) * LANES) * get(values, at + 1),
        load16(signs, (at + 2) * LANES) * get(values, at + 2),
        load16(signs, (at + 3) * LANES) * get(values, at + 3),
    )


@kernel
def signed_hadamard(values: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    """`out[:, lane] = H @ (signs[:, lane] * values)`; H is ±1, of a size that is a power of two."""
    end = len(signs) * LANES
    for first in range(0, len(signs), MIN_SIZE):
        low, high = _signed4(values, signs, first), _signed4(values, signs, first + 4)
        for offset in range(4):
            store(out, (first + offset) * LANES, low[offset] + high[offset])
            store(out, (first + offset + 4) * LANES, low[offset] - high[offset])
    step = MIN_SIZE * LANES
    while 4 * step <= end:
        for start in range(0, end, 4 * step):
            for at in range(start, start + step, LANES):
                mixed = _butterfly4(
                    load16(out, at),
                    load16(out, at + step),
                    load16(out, at + 2 * step),
                    load16(out, at + 3 * step),
                )
                for offset in range(4):
                    store(out, at + offset * step, mixed[offset])
        step *= 4
    if step < end:
        for at in range(0, step, LANES):
            first_half, second_half = load16(out, at), load16(out, at + step)
            store(out, at, first_half + second_half)
            store(out, at + step, first_half - second_half)
