"""A point's sketch: a few bits for each of some rotated principal axes, in whole cache lines.

A record is its codes, then two float32 factors. Byte j of a line holds coordinate j of that line's
first 64 in its lowest bits, coordinate j of the next 64 above them, and so on, so that a shift and
a mask unpack 64 at once. At one bit a coordinate is simply a bit. The last line has 56 bytes of
codes, and a query holds zeros where its planes would run into the factors.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    CACHE_LINE,
    LANES,
    TILE,
    absolute,
    convert,
    inline,
    kernel,
    largest,
    load16,
    mask_bits,
    maximum,
    minimum,
    splat,
    store,
    tiled_units,
    total,
    zeros,
)
from orthoplex_index.sketches.quantizers import uniform

FACTOR_BYTES = 8

TAIL_LEVELS = 255


class Sketcher(NamedTuple):
    projection: np.ndarray  # tiled (dim, coordinates), an isometry on the axes it keeps; or none
    columns: np.ndarray  # int32: for each run of 8 places in a record, its first column, or -1
    bits: int
    lines: int
    step: float  # of the uniform quantizer, for a unit vector; 0 fits each vector's largest value


NO_SKETCHER = Sketcher(np.empty((0, 0, TILE), np.int32), np.empty(0, np.int32), 0, 0, 0.0)


def capacity(bits: int, lines: int) -> int:
    """The coordinates that a record holds."""
    return (lines * CACHE_LINE - FACTOR_BYTES) * 8 // bits


def lines_for(bits: int, coordinates: int) -> int:
    return -(-(coordinates * bits + 8 * FACTOR_BYTES) // (8 * CACHE_LINE))


def _columns(bits: int, coordinates: int) -> np.ndarray:
    lines, planes = lines_for(bits, coordinates), 8 // bits
    holds_codes = np.ones((lines, planes * CACHE_LINE), bool)
    if bits == 1:
        holds_codes[-1, -8 * FACTOR_BYTES :] = False
    else:
        holds_codes[-1].reshape(planes, CACHE_LINE)[:, -FACTOR_BYTES:] = False
    runs = holds_codes.ravel()[::8]
    columns = 8 * (np.cumsum(runs, dtype=np.int32) - 1)
    columns[~runs | (columns >= coordinates)] = -1
    return columns


def make_sketcher(projection: np.ndarray, bits: int) -> Sketcher:
    """`projection` is (dim, coordinates)."""
    count = projection.shape[1]
    step = float(np.diff(uniform(bits).levels)[0]) / count**0.5
    return Sketcher(
        tiled_units(projection), _columns(bits, count), bits, lines_for(bits, count), step
    )


def make_fine_sketcher(dim: int) -> Sketcher:
    """Eight bits of every coordinate as it is: a quarter of the memory traffic of the vector."""
    return Sketcher(NO_SKETCHER.projection, _columns(8, dim), 8, lines_for(8, dim), 0.0)


def no_records(sketcher: Sketcher, rows: int = 0) -> np.ndarray:
    return zeros((rows, sketcher.lines * CACHE_LINE), np.uint8)


@inline
def spread(sketcher: Sketcher, projected: np.ndarray, out: np.ndarray) -> np.float32:
    """Lay coordinates out in a record's order; return their squared norm."""
    for run in range(len(sketcher.columns)):
        column = sketcher.columns[run]
        store(out, 8 * run, load16(projected, column) if column >= 0 else splat(np.float32(0)))
    squares = splat(np.float32(0))
    for at in range(0, 8 * len(sketcher.columns), LANES):
        squares += load16(out, at) * load16(out, at)
    return total(squares)


@inline
def peak_of(values: np.ndarray, size: int) -> np.float32:
    peak = splat(np.float32(1e-20))
    for at in range(0, size, LANES):
        peak = maximum(peak, absolute(load16(values, at)))
    return largest(peak)


@inline
def _quantize(
    sketcher: Sketcher, values: np.ndarray, step: np.float32, record: np.ndarray
) -> float:
    """Write the codes; return the dot product of the values with their levels, in steps."""
    bits, planes = sketcher.bits, 8 // sketcher.bits
    half = np.float32(1 << bits - 1)
    agreement = splat(np.float32(0))
    for byte in range(0, sketcher.lines * CACHE_LINE, LANES):
        packed = splat(np.int32(0))
        for plane in range(planes):
            at = (byte & -CACHE_LINE) * planes + plane * CACHE_LINE + (byte & CACHE_LINE - 1)
            value = load16(values, at)
            code = convert(minimum(maximum(value * (1 / step) + half, 0), 2 * half - 1), np.int32)
            agreement += value * (convert(code, np.float32) - (half - 0.5))
            packed |= code << plane * bits
            if bits == 1:
                store(record, at // 8, np.uint16(mask_bits(code > 0)))
        if bits > 1:
            store(record, byte, convert(packed, np.uint8))
    return total(agreement)


@kernel
def encode(
    sketcher: Sketcher,
    projected: np.ndarray,
    lengths: np.ndarray,
    with_norms: bool,
    values: np.ndarray,
    records: np.ndarray,
) -> None:
    """Sketch points from their projected directions and lengths. `values` is room for `spread`.

    The first factor scales a dot product with the levels so that it is exact for the point itself,
    which makes the error vanish as a query nears it (Gao and Long's RaBitQ). Its lowest byte holds
    the share of the length that lies on dropped axes. The second is the squared length, if
    `with_norms`.
    """
    end = records.shape[1]
    for number in range(len(records)):
        kept = spread(sketcher, projected[number], values)
        step = np.float32(max(sketcher.step * np.sqrt(kept), 1e-20))
        if not sketcher.step:
            step = peak_of(values, 8 * len(sketcher.columns)) / np.float32(127.5)
        agreement = _quantize(sketcher, values, step, records[number])
        length = lengths[number]
        factor = np.float32(length * kept / max(agreement, 1e-20))
        store(records[number], end - 8, factor)
        store(
            records[number], end - 8, np.uint8(np.sqrt(np.maximum(1 - kept, 0)) * TAIL_LEVELS + 0.5)
        )
        store(records[number], end - 4, np.float32(length * length if with_norms else 0))
