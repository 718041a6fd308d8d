"""Distance estimates between a query and many sketches."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    CACHE_LINE,
    LANES,
    Vector,
    byte_products,
    convert,
    fold,
    get,
    get_as,
    inline,
    kernel,
    load16,
    load64,
    local_block,
    mask_bits,
    popcount,
    prefetch,
    reinterpret,
    row_totals,
    splat,
    square_root,
    store,
    total,
    unzip,
    word_products,
)
from orthoplex_index.sketches.records import TAIL_LEVELS, Sketcher, peak_of, spread

TAIL_AGREEMENT = 0.5  # the cosine that neighbours are taken to have on the axes that are dropped
_AHEAD = 32
_QUERY_BITS = 4  # against one-bit codes; its error is a fiftieth of theirs
_QUERY_LIMITS = np.array([0, 7, 31, 0, 127, 0, 0, 0, 63])  # by bits; two products must fit int16


class Weights(NamedTuple):
    """An estimate is `length² + gain * factor * (codes · query - offset) + tail_gain * tail`."""

    gain: np.float32
    offset: np.float32
    tail_gain: np.float32


@kernel
def prepare_query(
    sketcher: Sketcher, projected: np.ndarray, gain: float, values: np.ndarray, query: np.ndarray
) -> Weights:
    """Quantize a projected direction into `query`, int8.

    Against one-bit codes it becomes four bit planes for each line, in two's complement. Every other
    plane of two-bit codes is read without a shift, as four times itself; to match, the query is
    multiplied by four in the remaining planes.
    """
    kept = spread(sketcher, projected, values)
    size = 8 * len(sketcher.columns)
    step = peak_of(values, size) / np.float32(_QUERY_LIMITS[sketcher.bits])
    sums = splat(np.int32(0))
    for at in range(0, size, LANES):
        level = convert(load16(values, at) * (1 / step) + 128.5, np.int32) - 128  # rounded
        sums += level
        if sketcher.bits > 1:
            shift = 2 * (sketcher.bits == 2 and not at & CACHE_LINE)
            store(query, at, convert(level << shift, np.int8))
            continue
        line, bit = divmod(at, 8 * CACHE_LINE)
        for plane in range(_QUERY_BITS):
            byte = (line * _QUERY_BITS + plane) * CACHE_LINE + bit // 8
            store(query, byte, np.uint16(mask_bits(level >> plane & 1 > 0)))
    scale = 4 if sketcher.bits == 2 else 1
    middle, step = ((1 << sketcher.bits) - 1) / 2 * scale, step / np.float32(scale)
    tail_gain = gain * TAIL_AGREEMENT * np.sqrt(np.maximum(1 - kept, 0)) / TAIL_LEVELS
    return Weights(np.float32(gain * step), np.float32(middle * total(sums)), np.float32(tail_gain))


@inline
def _plane_products(codes: Vector, shift: int, mask: int, query: np.ndarray, at: int) -> Vector:
    plane = reinterpret(reinterpret(codes, np.int16) >> shift & mask, np.uint8)
    return byte_products(query, at, plane)


@inline
def _shared_bits(codes: Vector, query: np.ndarray, at: int) -> Vector:
    shared = reinterpret(codes, np.int64) & reinterpret(load64(query, at), np.int64)
    return reinterpret(popcount(shared), np.int32)


@inline
def _line_products(bits: int, codes: Vector, query: np.ndarray, line: int, ones: Vector) -> Vector:
    """A line's codes times the query, as sixteen partial sums."""
    if bits == 1:
        sums = _shared_bits(codes, query, 4 * line) + (
            _shared_bits(codes, query, 4 * line + 64) << 1
        )
        sums += _shared_bits(codes, query, 4 * line + 128) << 2
        return sums - (_shared_bits(codes, query, 4 * line + 192) << 3)
    if bits == 8:
        words = byte_products(query, line, codes)
    elif bits == 4:
        words = _plane_products(codes, 0, 0x0F0F, query, 2 * line)
        words += _plane_products(codes, 4, 0x0F0F, query, 2 * line + 64)
    else:
        words = _plane_products(codes, 0, 0x0303, query, 4 * line)
        words += _plane_products(codes, 0, 0x0C0C, query, 4 * line + 64)
        words += _plane_products(codes, 4, 0x0303, query, 4 * line + 128)
        words += _plane_products(codes, 4, 0x0C0C, query, 4 * line + 192)
    return word_products(words, ones)


@inline
def factor_of(records: np.ndarray, row: int) -> np.float32:
    return get_as(records, (row + 1) * records.shape[1] - 8, np.float32)


@inline
def _estimate_rows(
    bits: int,
    size: int,
    records: np.ndarray,
    rows: np.ndarray,
    query: np.ndarray,
    weights: Weights,
    out: np.ndarray,
) -> None:
    last, lead = len(rows) - 1, max(_AHEAD * CACHE_LINE // size, LANES) + 1
    for line in range(0, size, CACHE_LINE):  # memory serves rows side by side faster than in turn
        for number in range(min(lead, len(rows))):
            prefetch(records, get(rows, number) * size + line)
    partial_sums, factors = local_block(np.int32), local_block(np.float32)
    ones = splat(np.int16(1))
    for first in range(0, len(rows), LANES):
        for lane in range(min(LANES, len(rows) - first)):
            at, ahead = (
                get(rows, first + lane) * size,
                get(rows, min(first + lane + lead, last)) * size,
            )
            sums = splat(np.int32(0))
            for line in range(0, size, CACHE_LINE):
                prefetch(records, ahead + line)
                sums += _line_products(bits, load64(records, at + line), query, line, ones)
            store(partial_sums, lane * LANES // 2, fold(sums))
            store(factors, 2 * lane, get_as(records, at + size - 8, np.int64))
        factor, own_term = unzip(load16(factors, 0), load16(factors, LANES))
        products = convert(row_totals(partial_sums, 0), np.float32) - weights.offset
        tail = convert(reinterpret(factor, np.int32) & 255, np.float32) * square_root(own_term)
        store(out, first, own_term + factor * weights.gain * products + tail * weights.tail_gain)


@kernel
def estimate(
    bits: int,
    records: np.ndarray,
    rows: np.ndarray,
    query: np.ndarray,
    weights: Weights,
    out: np.ndarray,
) -> None:
    """Fill `out[:len(rows)]`, and spoil up to 15 more. Usual shapes get loops of their own."""
    size = records.shape[1]
    if size == CACHE_LINE and bits == 2:
        _estimate_rows(2, CACHE_LINE, records, rows, query, weights, out)
    elif size == CACHE_LINE and bits == 4:
        _estimate_rows(4, CACHE_LINE, records, rows, query, weights, out)
    elif size == CACHE_LINE and bits == 8:
        _estimate_rows(8, CACHE_LINE, records, rows, query, weights, out)
    elif bits == 8:
        _estimate_rows(8, size, records, rows, query, weights, out)
    else:
        _estimate_rows(bits, size, records, rows, query, weights, out)
