"""Picking the smallest of many values with vector counts: no heap, no sort, few branches."""

import numpy as np

from orthoplex_index.simd.arithmetic import (
    as_int,
    compress,
    convert,
    count_bits,
    lane_numbers,
    largest,
    mask_bits,
    maximum,
    minimum,
    permute,
    select,
    splat,
)
from orthoplex_index.simd.blocks import LOCAL_SIZE, local_block
from orthoplex_index.simd.compile import HAS_AVX512, inline, kernel
from orthoplex_index.simd.memory import get, load8, load16, put, store
from orthoplex_index.simd.vector import LANES

INFINITY = np.float32(np.inf)
_FINITE = np.finfo(np.float32).max
_BISECTIONS = 24
_FEW = 48

# Where LLVM would emulate a compress, a look-up is far faster: row m lists the bits of the byte m.
_SET_BITS = np.array(
    [sorted(range(8), key=lambda bit: not byte >> bit & 1) for byte in range(256)], np.uint8
)


@inline
def append_positions(out: np.ndarray, count: int, bits: int, base: int) -> int:
    """Append `base` + each set bit of 16; return the new count. Writes up to 16 elements."""
    if HAS_AVX512:
        store(out, count, compress(lane_numbers() + base, bits))
        return count + count_bits(bits)
    low, high = bits & 255, bits >> 8
    store(out, count, convert(load8(_SET_BITS, low * 8), np.int32) + base)
    count += count_bits(low)
    store(out, count, convert(load8(_SET_BITS, high * 8), np.int32) + (base + 8))
    return count + count_bits(high)


@inline
def append_values(out: np.ndarray, count: int, bits: int, values: np.ndarray, base: int) -> int:
    """The same for the int32 at those positions."""
    if HAS_AVX512:
        store(out, count, compress(load16(values, base), bits))
        return count + count_bits(bits)
    low, high = bits & 255, bits >> 8
    upper = load8(values, base + 8)  # before the first store, as `out` may be `values`
    store(out, count, permute(load8(values, base), convert(load8(_SET_BITS, low * 8), np.int32)))
    count += count_bits(low)
    store(out, count, permute(upper, convert(load8(_SET_BITS, high * 8), np.int32)))
    return count + count_bits(high)


@inline
def append_marked(out: np.ndarray, count: int, masks: np.ndarray, size: int, base: int) -> int:
    """`append_positions` for `size` masks of a local block. It is quick where most are empty."""
    marked, found = local_block(np.int32), 0
    store(masks, size, splat(np.int32(0)))
    for at in range(0, size, LANES):
        found = append_positions(marked, found, mask_bits(load16(masks, at) > 0), at)
    for number in range(found):
        at = get(marked, number)
        count = append_positions(out, count, as_int(get(masks, at)), base + at * LANES)
    return count


@inline
def end_values(values: np.ndarray, count: int) -> None:
    """Pad float32 values to whole vectors, as the functions below need."""
    store(values, count, splat(INFINITY))


@inline
def count_at_most(values: np.ndarray, count: int, limit: np.float32) -> int:
    found = 0
    for start in range(0, count, LANES):
        found += count_bits(mask_bits(load16(values, start) <= limit))
    return found


@kernel
def positions_at_most(values: np.ndarray, count: int, limit: np.float32, out: np.ndarray) -> int:
    """List in `out` the positions of the values up to a finite `limit`; return how many."""
    masks, found = local_block(np.int32), 0
    for start in range(0, count, LOCAL_SIZE * LANES):
        size = min((count - start + LANES - 1) // LANES, LOCAL_SIZE)
        for number in range(size):
            put(masks, number, mask_bits(load16(values, start + number * LANES) <= limit))
        found = append_marked(out, found, masks, size, start)
    return found


@inline
def _kth_of_few(values: np.ndarray, count: int, k: int) -> np.float32:
    """By counting, for each value, those below it. No branch depends on the values."""
    kth, one = splat(-INFINITY), splat(np.int32(1))
    for start in range(0, count, LANES):
        chunk, below = load16(values, start), splat(np.int32(0))
        for number in range(count):
            below += select(chunk > get(values, number), one, 0)
        kth = maximum(select((below < k) & (chunk < INFINITY), chunk, -INFINITY), kth)
    return largest(kth)


@kernel
def rank_limit(values: np.ndarray, count: int, rank: int, slack: int) -> np.float32:
    """A limit that `rank` to `rank + slack` of the finite values meet; more if they tie."""
    if count <= _FEW:
        return _kth_of_few(values, count, rank)
    least, most = splat(INFINITY), splat(-INFINITY)
    for start in range(0, count, LANES):
        chunk = load16(values, start)
        least = minimum(chunk, least)
        most = maximum(select(chunk < INFINITY, chunk, -INFINITY), most)
    low, high = -largest(0 - least), largest(most)
    if rank <= LANES <= count:
        high = min(high, largest(least))  # each lane's minimum is a value of its own
    for _ in range(_BISECTIONS if count > rank + slack else 0):
        middle = np.float32(0.5) * (low + high)
        found = count_at_most(values, count, middle)
        if found < rank:
            low = middle
        else:
            high = middle
            if found <= rank + slack:
                break
    return np.float32(high)


@kernel
def limit_near_rank(values: np.ndarray, count: int, rank: int) -> np.float32:
    """A limit that `rank` of the finite values meet, and usually up to a quarter more.

    It takes one pass, which deals the values into groups and keeps the least of each.
    """
    groups = (5 * rank // 2 + LANES - 1) & -LANES
    if groups > min(count, LOCAL_SIZE):
        return rank_limit(values, count, rank, rank // 8)
    minima = local_block(np.float32)
    for first in range(0, groups, LANES):
        least = splat(INFINITY)
        for start in range(first, count, groups):
            least = minimum(load16(values, start), least)
        store(minima, first, least)
    if count_at_most(minima, groups, _FINITE) < rank:
        return rank_limit(values, count, rank, rank // 8)
    return rank_limit(minima, groups, rank, 0)


@inline
def kth_smallest(values: np.ndarray, count: int, k: int) -> float:
    """Or the largest, if there are fewer."""
    limit, below = rank_limit(values, count, k, 0), splat(-INFINITY)
    for start in range(0, count, LANES):
        chunk = load16(values, start)
        below = maximum(select(chunk <= limit, chunk, -INFINITY), below)
    return largest(below)
