"""Distance estimates between a query and many sketches."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.simd import (
    CACHE_LINE,
    LANES,
    convert,
    get,
    get_as,
    inline,
    join,
    kernel,
    load16,
    load64,
    mask_bits,
    popcount,
    prefetch,
    put,
    reinterpret,
    splat,
    store,
    total,
)
from orthoplex_index.sketches.records import Sketcher, peak_of, spread

_AHEAD = 48
_QUERY_BITS = 4  # against one-bit codes; its error is a fiftieth of theirs


class Weights(NamedTuple):
    """An estimate is `own_term + gain * factor * (codes · query - offset)`."""

    gain: np.float32
    offset: np.float32


@kernel
def prepare_query(
    sketcher: Sketcher, projected: np.ndarray, gain: float, values: np.ndarray, query: np.ndarray
) -> tuple[Weights, float]:
    """Quantize a projected direction into `query`, int8; also return its squared norm.

    Against one-bit codes it becomes four bit planes for each line, in two's complement.
    """
    kept = spread(sketcher, projected, values)
    size = 8 * len(sketcher.columns)
    step = peak_of(values, size) / np.float32(
        127 if sketcher.bits > 1 else (1 << _QUERY_BITS - 1) - 1
    )
    sums = splat(np.int32(0))
    for at in range(0, size, LANES):
        level = convert(load16(values, at) * (1 / step) + 128.5, np.int32) - 128  # rounded
        sums += level
        if sketcher.bits > 1:
            store(query, at, convert(level, np.int8))
            continue
        line, bit = divmod(at, 8 * CACHE_LINE)
        for plane in range(_QUERY_BITS):
            byte = (line * _QUERY_BITS + plane) * CACHE_LINE + bit // 8
            store(query, byte, np.uint16(mask_bits(level >> plane & 1 > 0)))
    middle = ((1 << sketcher.bits) - 1) / 2
    return Weights(np.float32(gain * step), np.float32(middle * total(sums))), float(kept)


@inline
def _line_product(bits: int, records: np.ndarray, at: int, query: np.ndarray, line: int) -> int:
    """A line's codes times the query. LLVM turns these sums into the target's byte dot product."""
    codes = load64(records, at + line)
    if bits == 8:
        return total(convert(codes, np.int32) * convert(load64(query, line), np.int32))
    if bits == 4:
        pair = join(load64(query, 2 * line), load64(query, 2 * line + 64))
        return total(convert(join(codes & 15, codes >> 4), np.int32) * convert(pair, np.int32))
    a, b = load64(query, 4 * line), load64(query, 4 * line + 64)
    c, d = load64(query, 4 * line + 128), load64(query, 4 * line + 192)
    if bits == 2:
        planes = join(join(codes & 3, codes >> 2 & 3), join(codes >> 4 & 3, codes >> 6))
        return total(convert(planes, np.int32) * convert(join(join(a, b), join(c, d)), np.int32))
    sums = popcount(reinterpret(codes, np.int64) & reinterpret(a, np.int64))
    sums += popcount(reinterpret(codes, np.int64) & reinterpret(b, np.int64)) << 1
    sums += popcount(reinterpret(codes, np.int64) & reinterpret(c, np.int64)) << 2
    sums -= popcount(reinterpret(codes, np.int64) & reinterpret(d, np.int64)) << 3
    return total(sums)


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
    last, lead = len(rows) - 1, _AHEAD * CACHE_LINE // size + 1
    for number in range(min(lead, len(rows))):
        for line in range(0, size, CACHE_LINE):
            prefetch(records, get(rows, number) * size + line)
    for number in range(len(rows)):
        at, ahead = get(rows, number) * size, get(rows, min(number + lead, last)) * size
        product = 0
        for line in range(0, size, CACHE_LINE):
            prefetch(records, ahead + line)
            product += _line_product(bits, records, at, query, line)
        factor = get_as(records, at + size - 8, np.float32)
        own_term = get_as(records, at + size - 4, np.float32)
        put(out, number, own_term + weights.gain * factor * (np.float32(product) - weights.offset))


@kernel
def estimate(
    bits: int,
    records: np.ndarray,
    rows: np.ndarray,
    query: np.ndarray,
    weights: Weights,
    out: np.ndarray,
) -> None:
    """Fill `out[:len(rows)]`. The usual shapes get a loop of their own, free of branches."""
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
