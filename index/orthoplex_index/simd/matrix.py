"""Rows times a fixed matrix. BLAS would bring its own threads, and cannot be called for one row."""

import numpy as np

from orthoplex_index.simd.allocation import aligned, round_up
from orthoplex_index.simd.arithmetic import splat
from orthoplex_index.simd.compile import inline, kernel
from orthoplex_index.simd.memory import get, load16, store
from orthoplex_index.simd.vector import LANES

TILE = 2 * LANES


def tiled(matrix: np.ndarray) -> np.ndarray:
    """(inputs, outputs) as (outputs / TILE, inputs, TILE) float32, padded with zero columns."""
    inputs, outputs = matrix.shape
    padded = np.pad(matrix, ((0, 0), (0, round_up(outputs, TILE) - outputs)))
    return aligned(padded.reshape(inputs, -1, TILE).transpose(1, 0, 2), np.float32)


def untiled(tiles: np.ndarray) -> np.ndarray:
    """The matrix again, with its padding."""
    return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)


@inline
def _four_rows(tile: np.ndarray, rows: np.ndarray, first: int, out: np.ndarray, at: int) -> None:
    stride = rows.shape[1]
    left0 = left1 = left2 = left3 = right0 = right1 = right2 = right3 = splat(np.float32(0))
    for index in range(len(tile)):
        left, right = load16(tile, index * TILE), load16(tile, index * TILE + LANES)
        value = get(rows, first * stride + index)
        left0, right0 = left0 + left * value, right0 + right * value
        value = get(rows, (first + 1) * stride + index)
        left1, right1 = left1 + left * value, right1 + right * value
        value = get(rows, (first + 2) * stride + index)
        left2, right2 = left2 + left * value, right2 + right * value
        value = get(rows, (first + 3) * stride + index)
        left3, right3 = left3 + left * value, right3 + right * value
    for left, right in ((left0, right0), (left1, right1), (left2, right2), (left3, right3)):
        store(out, at, left)
        store(out, at + LANES, right)
        at += out.shape[1]


@inline
def _one_row(tile: np.ndarray, row: np.ndarray, out: np.ndarray, at: int) -> None:
    left = right = splat(np.float32(0))
    for index in range(len(tile)):
        left += load16(tile, index * TILE) * get(row, index)
        right += load16(tile, index * TILE + LANES) * get(row, index)
    store(out, at, left)
    store(out, at + LANES, right)


@kernel
def multiply(rows: np.ndarray, count: int, tiles: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = rows[:count] @ untiled(tiles)`. Both may have columns to spare.

    A row's result does not depend on how many come with it: the sums run in the same order.
    """
    in_fours = count & -4
    for number in range(len(tiles)):
        tile = tiles[number]
        for first in range(0, in_fours, 4):
            _four_rows(tile, rows, first, out, first * out.shape[1] + number * TILE)
        for row in range(in_fours, count):
            _one_row(tile, rows[row], out, row * out.shape[1] + number * TILE)
