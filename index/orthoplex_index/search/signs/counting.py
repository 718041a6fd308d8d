"""Counting, for the 512 rows of a block at once, the planes that separate each from a query.

The counts are bit-sliced: a vector holds one binary digit of every row's count, and carry-save
adders add eight planes at a time (Harley and Seal's method).
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.search.signs.blocks import Group
from orthoplex_index.search.signs.thresholds import KEY_PLANES, MAX_COUNT, MAX_WEIGHT, STAGES
from orthoplex_index.simd import (
    CACHE_LINE,
    INFINITY,
    LANES,
    Vector,
    absolute,
    append_positions,
    as_int,
    block,
    count_bits,
    get,
    inline,
    kernel,
    load16,
    local_block,
    mask_bits,
    prefetch,
    put,
    splat,
    store,
)

_FLIPS = np.array([0, -1], np.int32)
_LOW_DIGITS, _DIGITS = 3, 8
_FEW_WORDS = 12


class Readings(NamedTuple):
    """Which planes each query reads, and what it expects of them."""

    planes: np.ndarray  # (n, planes or more) int16: 16 × a plane + the query's sign; widest first
    stage_ends: np.ndarray  # (n, STAGES) int16: places in that list, multiples of 8
    keys: np.ndarray  # (n, KEY_PLANES + 1) int16: the weights of the key planes, then the key


def empty_readings(queries: int, planes: int) -> Readings:
    # The extra line keeps the rows from falling into the same cache sets.
    shapes = (planes + CACHE_LINE // 2, STAGES, KEY_PLANES + 1)
    return Readings(*(np.empty((queries, each), np.int16) for each in shapes))


@kernel
def choose_planes(
    margins: np.ndarray,
    levels_a_margin: float,
    stage_levels: np.ndarray,
    spare: np.ndarray,
    readings: Readings,
    first: int,
) -> None:
    """Fill the readings from row `first` on. `spare` is int32, a vector longer than the planes."""
    for number in range(len(margins)):
        own, planes = margins[number], readings.planes[first + number]
        keys, count, above = readings.keys[first + number], 0, INFINITY
        for stage in range(STAGES):
            least = np.float32(stage_levels[stage] / levels_a_margin)
            for at in range(0, len(spare) - LANES, LANES):
                sizes = absolute(load16(own, at))
                is_in_stage = mask_bits((sizes >= least) & (sizes < above))
                count = append_positions(spare, count, is_in_stage, at)
            readings.stage_ends[first + number, stage], above = count & -8, least
        for at in range(count):
            put(planes, at, get(spare, at) * LANES + (get(own, get(spare, at)) > 0))
        for plane in range(KEY_PLANES):
            keys[plane] = min(int(abs(own[plane]) * levels_a_margin), MAX_WEIGHT)
        keys[KEY_PLANES] = mask_bits(load16(own, 0) > 0)


@inline
def blocks_to_read(group: Group, keys: np.ndarray, threshold: int) -> int:
    """A bit for each block, unless the key planes that separate all its rows weigh too much."""
    key = get(keys, KEY_PLANES)
    separating = load16(block(group.all_clear, np.int16), 0) & key
    separating |= load16(block(group.all_set, np.int16), 0) & ~key
    weights = separating & 0
    for plane in range(group.key_planes):
        weights += (separating >> plane & 1) * get(keys, plane)
    return mask_bits(weights <= threshold) & (1 << group.blocks) - 1


@inline
def _separated(bits: np.ndarray, coming: np.ndarray, planes: np.ndarray, at: int) -> Vector:
    plane = as_int(get(planes, at))
    prefetch(coming, plane)
    return load16(bits, plane & -2) ^ get(_FLIPS, plane & 1)


@inline
def _add_two(digit: Vector, one: Vector, other: Vector) -> tuple[Vector, Vector]:
    """The digit after adding both, and the carry."""
    either = one ^ other
    return digit ^ either, one & other | digit & either


@inline
def _add_four(
    ones: Vector, twos: Vector, bits: np.ndarray, coming: np.ndarray, planes: np.ndarray, at: int
) -> tuple[Vector, Vector, Vector]:
    one, other = _separated(bits, coming, planes, at), _separated(bits, coming, planes, at + 1)
    ones, carry = _add_two(ones, one, other)
    one, other = _separated(bits, coming, planes, at + 2), _separated(bits, coming, planes, at + 3)
    ones, second_carry = _add_two(ones, one, other)
    twos, carry = _add_two(twos, carry, second_carry)
    return ones, twos, carry


@inline
def _exceeding(digits: np.ndarray, in_use: int, threshold: int) -> Vector:
    over = splat(np.int32(0))
    for place in range(in_use):
        digit, is_clear = load16(digits, place * LANES), get(_FLIPS, ~threshold >> place & 1)
        over = digit & over | (digit | over) & is_clear
    return over


@inline
def _count_stage(
    bits: np.ndarray,
    coming: np.ndarray,
    planes: np.ndarray,
    start: int,
    stop: int,
    digits: np.ndarray,
    threshold: int,
) -> Vector:
    """Add those planes to the digits. Return the rows whose counts are now over the threshold."""
    over, in_use = splat(np.int32(0)), _LOW_DIGITS
    if threshold == 0:
        for first in range(start, stop, 8):
            for at in range(first, first + 8):
                over |= _separated(bits, coming, planes, at)
        return over
    while threshold >> in_use:
        in_use += 1
    ones, twos, fours = load16(digits, 0), load16(digits, LANES), load16(digits, 2 * LANES)
    for at in range(start, stop, 8):
        ones, twos, carry = _add_four(ones, twos, bits, coming, planes, at)
        ones, twos, second_carry = _add_four(ones, twos, bits, coming, planes, at + 4)
        fours, carry = _add_two(fours, carry, second_carry)
        for place in range(_LOW_DIGITS * LANES, in_use * LANES, LANES):
            digit = load16(digits, place)
            store(digits, place, digit ^ carry)
            carry &= digit
        over |= carry
    store(digits, 0, ones)
    store(digits, LANES, twos)
    store(digits, 2 * LANES, fours)
    return over | _exceeding(digits, in_use, threshold)


@inline
def passing_rows(
    bits: np.ndarray,
    coming: np.ndarray,
    planes: np.ndarray,
    stage_ends: np.ndarray,
    thresholds: np.ndarray,
    planes_a_row: int,
) -> Vector:
    """A bit for each row of a block that is within the threshold of every stage that is run.

    Stages end once the rows that are left cost less to verify than the next one would. `coming` is
    the block to prefetch the same planes of.
    """
    digits, passing, start = local_block(np.int32), splat(np.int32(-1)), 0
    for place in range(_DIGITS):
        store(digits, place * LANES, splat(np.int32(0)))
    for stage in range(STAGES):
        stop, threshold = as_int(get(stage_ends, stage)), as_int(get(thresholds, stage))
        if threshold >= MAX_COUNT:
            break
        passing &= _count_stage(bits, coming, planes, start, stop, digits, threshold) ^ -1
        left = LANES - count_bits(mask_bits(passing == 0))  # words, for rows, while they are few
        start, following = stop, get(stage_ends, min(stage + 1, STAGES - 1))
        if left < _FEW_WORDS and left * planes_a_row <= following - stop:
            break
    return passing
