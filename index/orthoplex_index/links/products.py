"""Distances between many points at once, as a matrix product of their 8-bit codes.

A pair costs about a tenth of what an estimate from a sketch does, as both operands are in the
cache and every instruction serves sixteen pairs.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    CACHE_LINE,
    INFINITY,
    LANES,
    Vector,
    as_int,
    convert,
    get,
    get_as,
    inline,
    kernel,
    load16,
    prefetch,
    put,
    reinterpret,
    round_up,
    splat,
    store,
    vector_byte_products,
    zeros,
)

ROWS = 4  # whose distances are computed together
_CODE_NORM = 172  # so that the product of two codes fits int16, rounding included
_TAGS = 512
_ZERO = 90  # codes are unsigned, and two products of them must not saturate int16


class Codes(NamedTuple):
    """Two points' distance is the sum of their terms, less their factors times their product."""

    values: np.ndarray  # (n, a multiple of 4) uint8
    factors: np.ndarray  # (n,) float32
    terms: np.ndarray  # (n,) float32


class Columns(NamedTuple):
    """Some points' codes, transposed into tiles of sixteen points."""

    tiles: np.ndarray  # (tiles, words, 16) int32: four signed values in each word
    sums: np.ndarray  # two int16 in an int32: what the other operand's offset adds to a product
    factors: np.ndarray
    terms: np.ndarray  # infinite in the padding
    distances: np.ndarray  # (ROWS, columns and a vector to spare) float32: room for the results


def empty_codes(count: int, coordinates: int) -> Codes:
    values = zeros((count, round_up(coordinates, 4)), np.uint8)
    return Codes(values, zeros(count, np.float32), zeros(count, np.float32))


def empty_columns(codes: Codes, most: int) -> Columns:
    size = round_up(most, LANES)
    tiles = zeros((size // LANES, codes.values.shape[1] // 4, LANES), np.int32)
    factors, terms = zeros((2, size + LANES), np.float32)
    distances = zeros((ROWS, size + LANES), np.float32)
    return Columns(tiles, zeros(size, np.int32), factors, terms, distances)


def quantize(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Codes of rows of at most unit length, the length of a step, and their norms in steps."""
    norms, peaks = np.sqrt(np.vecdot(directions, directions)), np.abs(directions).max(axis=1)
    steps = np.maximum(np.maximum(norms / _CODE_NORM, peaks / (_ZERO - 1)), np.float32(1e-12))
    levels = np.rint(directions / steps[:, None])
    return (levels + _ZERO).astype(np.uint8), steps, np.sqrt(np.vecdot(levels, levels))


@inline
def tagged(distances: Vector, tags: Vector) -> Vector:
    """With their lowest bits overwritten, so that the least or the largest says where it was."""
    return reinterpret(reinterpret(distances, np.int32) & -_TAGS | tags, np.float32)


@inline
def tag_of(distance: np.float32) -> int:
    return as_int(np.float32(distance).view(np.int32)) & _TAGS - 1


@kernel
def fill_columns(codes: Codes, points: np.ndarray, columns: Columns) -> None:
    size, tiles = codes.values.shape[1], columns.tiles
    for number in range(len(points)):
        ahead, point = get(points, min(number + 8, len(points) - 1)), get(points, number)
        prefetch(codes.factors, ahead)
        prefetch(codes.terms, ahead)
        for at in range(0, size + CACHE_LINE - 1, CACHE_LINE):
            prefetch(codes.values, ahead * size + at)
        first = (number >> 4) * size * 4 + (number & 15)
        for at in range(0, size, 4):
            put(tiles, first + 4 * at, get_as(codes.values, point * size + at, np.int32))
        put(columns.factors, number, get(codes.factors, point) * np.float32(2**-16))
        put(columns.terms, number, get(codes.terms, point))
    for column in range(0, len(points), LANES):
        sums = splat(np.int16(0))
        for at in range(column * size // 4, (column + LANES) * size // 4, LANES):
            signed = reinterpret(load16(tiles, at), np.int8) - _ZERO
            store(tiles, at, signed)
            pairs = reinterpret(signed, np.int16)
            sums += ((pairs & 255) ^ 128) + (pairs >> 8 ^ 128) - 256
        store(columns.sums, column, sums * _ZERO)
    store(columns.terms, len(points), splat(INFINITY))


@inline
def _times(tile: Vector, values: np.ndarray, at: int) -> Vector:
    return vector_byte_products(tile, reinterpret(splat(get_as(values, at, np.int32)), np.uint8))


@inline
def _finish(codes: Codes, point: int, sums: Vector, columns: Columns, row: int, at: int) -> None:
    # The sums wrap around, but the product itself fits sixteen bits.
    halves = reinterpret(sums - reinterpret(load16(columns.sums, at), np.int16), np.int32)
    product = convert(halves + (halves >> 16) << 16, np.float32)
    gains = load16(columns.factors, at) * get(codes.factors, point)
    distance = load16(columns.terms, at) + get(codes.terms, point) - gains * product
    store(columns.distances[row], at, distance)


@kernel
def measure_block(
    codes: Codes, points: np.ndarray, first: int, columns: Columns, start: int, stop: int
) -> None:
    """Distances from ROWS of `points`, from `first` on, to the columns from `start` to `stop`."""
    values, size, last = codes.values, codes.values.shape[1], len(points) - 1
    one, two = get(points, first), get(points, min(first + 1, last))
    three, four = get(points, min(first + 2, last)), get(points, min(first + 3, last))
    for column in range(start & -LANES, stop, LANES):
        a = b = c = d = splat(np.int16(0))
        for at in range(0, size, 4):
            tile = reinterpret(load16(columns.tiles, column * size // 4 + 4 * at), np.int8)
            a, b = (
                a + _times(tile, values, one * size + at),
                b + _times(tile, values, two * size + at),
            )
            c += _times(tile, values, three * size + at)
            d += _times(tile, values, four * size + at)
        _finish(codes, one, a, columns, 0, column)
        _finish(codes, two, b, columns, 1, column)
        _finish(codes, three, c, columns, 2, column)
        _finish(codes, four, d, columns, 3, column)
