"""Rows times a fixed matrix. BLAS would bring its own threads, and cannot be called for one row.

Unit vectors can go as int16, two to an int32: twice the speed, from half the bytes.
"""

import numpy as np

from orthoplex_index.simd.allocation import aligned, round_up
from orthoplex_index.simd.arithmetic import convert, zeros_like
from orthoplex_index.simd.compile import HAS_AVX512, inline, kernel
from orthoplex_index.simd.memory import get, load16, store
from orthoplex_index.simd.products import multiply_add
from orthoplex_index.simd.vector import LANES

TILE = 2 * LANES
_ONE = 32767  # as an int16
_COLUMNS_A_PASS = TILE if HAS_AVX512 else LANES  # whose sums for four rows fit the registers


def _tiles(matrix: np.ndarray, dtype: type) -> np.ndarray:
    inputs, outputs = matrix.shape
    padded = np.pad(matrix, ((0, 0), (0, round_up(outputs, TILE) - outputs)))
    return aligned(padded.reshape(inputs, -1, TILE).transpose(1, 0, 2), dtype)


def tiled(matrix: np.ndarray) -> np.ndarray:
    """(inputs, outputs) as (outputs / TILE, inputs, TILE) float32, padded with zero columns."""
    return _tiles(matrix, np.float32)


def tiled_units(matrix: np.ndarray) -> np.ndarray:
    """The same for `multiply_units`, from columns of at most unit length."""
    words = np.rint(np.pad(matrix, ((0, len(matrix) % 2), (0, 0))) * _ONE).astype(np.int16)
    return _tiles(np.ascontiguousarray(words.T).view(np.int32).T, np.int32)


def untiled(tiles: np.ndarray) -> np.ndarray:
    """The matrix of `tiled` again, with its padding."""
    return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)


def unit_error(inputs: int) -> float:
    """The most that a result of `multiply_units` is off by."""
    return (inputs**0.5 + 1) * 1.02 / _ONE


@inline
def _four_rows(
    tile: np.ndarray, column: int, rows: np.ndarray, first: int, scale: float, out: np.ndarray
) -> None:
    stride, at = rows.shape[1], first * out.shape[1]
    left0 = left1 = left2 = left3 = right0 = right1 = right2 = right3 = zeros_like(load16(tile, 0))
    for index in range(len(tile)):
        left = load16(tile, index * TILE + column % TILE)
        right = load16(tile, index * TILE + LANES)
        value = get(rows, first * stride + index)
        left0, right0 = multiply_add(left0, left, value), multiply_add(right0, right, value)
        value = get(rows, (first + 1) * stride + index)
        left1, right1 = multiply_add(left1, left, value), multiply_add(right1, right, value)
        value = get(rows, (first + 2) * stride + index)
        left2, right2 = multiply_add(left2, left, value), multiply_add(right2, right, value)
        value = get(rows, (first + 3) * stride + index)
        left3, right3 = multiply_add(left3, left, value), multiply_add(right3, right, value)
    for left, right in ((left0, right0), (left1, right1), (left2, right2), (left3, right3)):
        store(out, at + column, convert(left, np.float32) * scale)
        if _COLUMNS_A_PASS == TILE:  # otherwise the compiler drops the right half altogether
            store(out, at + column + LANES, convert(right, np.float32) * scale)
        at += out.shape[1]


@inline
def _one_row(tile: np.ndarray, row: np.ndarray, scale: float, out: np.ndarray, at: int) -> None:
    left = right = zeros_like(load16(tile, 0))
    for index in range(len(tile)):
        left = multiply_add(left, load16(tile, index * TILE), get(row, index))
        right = multiply_add(right, load16(tile, index * TILE + LANES), get(row, index))
    store(out, at, convert(left, np.float32) * scale)
    store(out, at + LANES, convert(right, np.float32) * scale)


@inline
def _multiply(
    rows: np.ndarray, count: int, tiles: np.ndarray, scale: float, out: np.ndarray
) -> None:
    in_fours = count & -4
    for number in range(len(tiles)):
        tile = tiles[number]
        for first in range(0, in_fours, 4):
            for column in range(number * TILE, (number + 1) * TILE, _COLUMNS_A_PASS):
                _four_rows(tile, column, rows, first, scale, out)
        for row in range(in_fours, count):
            _one_row(tile, rows[row], scale, out, row * out.shape[1] + number * TILE)


@kernel
def multiply(rows: np.ndarray, count: int, tiles: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = rows[:count] @ untiled(tiles)`. Both may have columns to spare.

    A row's result does not depend on how many come with it: the sums run in the same order.
    """
    _multiply(rows, count, tiles, 1.0, out)


@kernel
def multiply_units(
    rows: np.ndarray, count: int, tiles: np.ndarray, words: np.ndarray, out: np.ndarray
) -> None:
    """`multiply` for unit rows, padded to whole vectors. `words` is int32, half as wide as they."""
    for number in range(count):
        for at in range(0, 2 * tiles.shape[1], LANES):
            rounded = convert(load16(rows[number], at) * _ONE + (_ONE + 1.5), np.int32) - (_ONE + 1)
            store(words[number], at // 2, convert(rounded, np.int16))
    _multiply(words, count, tiles, 1 / _ONE**2, out)
