"""The radius kernel: it lists the rows whose signs pass, and computes their exact distances.

Every query of a batch sees a block while that is in the cache. The kernel stops when its
output may fill, and is called again from that step.
"""

import math
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.frame import Frame
from orthoplex_index.points.distances import distance, start_fetching
from orthoplex_index.points.selection import is_selected
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.schema.space import DOT, MANHATTAN
from orthoplex_index.search.radius import separation
from orthoplex_index.search.radius.screening import QueryCodes, Screen, may_be_within
from orthoplex_index.search.signs.blocks import BLOCK_ROWS, GROUP_BLOCKS, Group
from orthoplex_index.search.signs.counting import Readings, blocks_to_read, passing_rows
from orthoplex_index.search.signs.thresholds import WIDEST
from orthoplex_index.simd import (
    LANES,
    as_int,
    block,
    get,
    inline,
    kernel,
    local_block,
    lowest_bit,
    mask_bits,
    put,
    splat,
    store,
)

_CACHED_WORDS = 1 << 16
_LEAST_VERIFIED = 64  # candidates at a time, so that their vectors can be prefetched
_RECORDS_AHEAD = 6
_FEW_QUERIES = 32  # for which each line of a block is read about once

# One query's state. Its search ends when `radius` is set to minus infinity.
QUERY_STATE = np.dtype(
    [(name, np.float64) for name in ("radius", "length", "squared_norm", "centre_product")]
    + [(name, np.int64) for name in ("after", "found", "probes", "candidates", "separation")]
)


class Source(NamedTuple):
    """What is searched."""

    vectors: Vectors
    serials: np.ndarray
    bitmap: np.ndarray  # of the rows that may be matches
    scanned: np.ndarray  # int32: those of them that are candidates without a test
    groups: np.ndarray  # of GROUP: the signs of the others
    screen: Screen
    block_bytes: int
    frame: Frame
    span: float  # of the cuts, for manhattan
    rounding: float  # the angle that the rounding of two directions may add
    planes_a_row: int  # that cost as much to read as a distance may save
    count_thresholds: np.ndarray
    key_thresholds: np.ndarray


class Queries(NamedTuple):
    vectors: np.ndarray  # (n, width) float32
    states: np.ndarray  # (n,) QUERY_STATE
    readings: Readings
    codes: QueryCodes
    blocks: np.ndarray  # (n,) int32: a bit for each block that it reads of the current group
    factor: float  # a candidate is a match within this many times the radius
    enough: int  # matches, after which a query's search ends


class Found(NamedTuple):
    """Matches in no order. Candidates wait behind them."""

    queries: np.ndarray  # int32
    rows: np.ndarray  # int32
    distances: np.ndarray  # float64


@inline
def _separation(source: Source, group: Group, state: np.void) -> int:
    frame, radius = source.frame, state["radius"]
    if frame.metric == MANHATTAN:
        return separation.in_steps(2.000001 * radius / source.span)
    if frame.metric == DOT:
        product, norm = -radius - state["centre_product"], math.sqrt(state["squared_norm"])
        least = (product - 1e-11 * abs(radius)) / (norm * frame.scale) if norm else 0.0
        return separation.by_product(least, group.longest, source.rounding)
    reach = separation.straight_reach(frame.metric, radius) / frame.scale
    limits = group.shortest, group.longest
    return separation.by_distance(reach, state["length"], limits[0], limits[1], source.rounding)


@inline
def _listed(source: Source, state: np.void, number: int, row: int, found: Found, at: int) -> int:
    put(found.queries, at, number)
    put(found.rows, at, row)
    return at + (state["after"] < 0 or get(source.serials, row) > state["after"])


@inline
def _choose_blocks(source: Source, group: Group, queries: Queries) -> None:
    for number in range(len(queries.vectors)):
        state, blocks = queries.states[number], 0
        if state["radius"] > -np.inf:
            state["separation"] = steps = _separation(source, group, state)
            if steps == WIDEST:
                blocks = (1 << group.blocks) - 1
            elif steps != separation.OUT_OF_REACH:
                threshold = source.key_thresholds[steps, group.key_planes]
                blocks = blocks_to_read(group, queries.readings.keys[number], threshold)
        put(queries.blocks, number, blocks)


@inline
def _list_block(
    source: Source, group: Group, place: int, queries: Queries, number: int, found: Found, at: int
) -> int:
    state, readings, passing = queries.states[number], queries.readings, splat(np.int32(-1))
    state["probes"] += 1
    if state["separation"] < WIDEST:
        size, later = source.block_bytes, get(queries.blocks, number)
        coming = lowest_bit(later & -2 << place | 1 << GROUP_BLOCKS)
        passing = passing_rows(
            block(group.bits + place * size, np.int32),
            block(
                group.bits + (coming if len(queries.vectors) < _FEW_QUERIES else place) * size,
                np.int32,
            ),
            readings.planes[number],
            readings.stage_ends[number],
            source.count_thresholds[state["separation"]],
            source.planes_a_row,
        )
    rows, words = block(group.rows, np.int32), local_block(np.int32)
    lanes = mask_bits(passing == 0) ^ (1 << LANES) - 1
    store(words, 0, passing)
    while lanes:
        lane = lowest_bit(lanes)
        lanes, word = lanes & lanes - 1, as_int(get(words, lane)) & 0xFFFFFFFF
        while word:
            row = get(rows, place * BLOCK_ROWS + 32 * lane + lowest_bit(word))
            word &= word - 1
            if row >= 0 and is_selected(source.bitmap, row):
                at = _listed(source, state, number, row, found, at)
    return at


@kernel
def _screen(source: Source, queries: Queries, found: Found, start: int, stop: int) -> int:
    """Keep the candidates in that span that their codes do not rule out. Return its new end."""
    screen, end = source.screen, start
    for at in range(start, stop):
        number, row = get(found.queries, at), get(found.rows, at)
        state, vector = queries.states[number], queries.vectors[number]
        if state["radius"] == -np.inf:
            continue
        state["candidates"] += 1
        put(found.queries, end, number)
        put(found.rows, end, row)
        if not len(screen.records):
            end += 1
            continue
        reach = separation.straight_reach(screen.frame.metric, queries.factor * state["radius"])
        ahead, reach = (
            get(found.rows, min(at + _RECORDS_AHEAD, stop - 1)),
            reach / screen.frame.scale,
        )
        end += may_be_within(screen, queries.codes, number, vector, row, ahead, reach)
    return end


@kernel
def _verify(source: Source, queries: Queries, found: Found, count: int, listed: int) -> int:
    """Keep the matches among the candidates from `count` to `listed`. Return the new count."""
    listed = _screen(source, queries, found, count, listed)
    vectors, lead = source.vectors, start_fetching(source.vectors, found.rows[count:listed])
    for at in range(count, listed):
        number, row = get(found.queries, at), get(found.rows, at)
        state = queries.states[number]
        if state["radius"] == -np.inf:
            continue
        ahead = get(found.rows, min(at + lead, listed - 1))
        apart = distance(vectors, row, ahead, queries.vectors[number], state["squared_norm"])
        if apart <= queries.factor * state["radius"]:
            found.queries[count], found.rows[count], found.distances[count] = number, row, apart
            count += 1
            state["found"] += 1
            if state["found"] >= queries.enough:
                state["radius"] = -np.inf
    return count


@inline
def _start(source: Source, queries: Queries) -> None:
    centre = source.frame.centre
    for number in range(len(queries.vectors)):
        vector, state = queries.vectors[number], queries.states[number]
        state["squared_norm"] = dot_product(vector, vector)
        if source.frame.metric == DOT and len(source.groups):  # rounded up
            error = 1e-11 * math.sqrt(state["squared_norm"] * dot_product(centre, centre))
            state["centre_product"] = dot_product(vector, centre) + error


@kernel
def search_radius(source: Source, queries: Queries, found: Found, step: int) -> tuple[int, int]:
    """Go on from a step, the first being 0. Return the next, or 0 at the end, and the matches."""
    if step == 0:
        _start(source, queries)
    size = min(_CACHED_WORDS // source.vectors.width, BLOCK_ROWS)
    batch, signed, count, listed = len(queries.vectors), len(source.groups) * GROUP_BLOCKS, 0, 0
    first_piece, first_number = divmod(step, batch)
    # A piece is a place in a group of blocks, or after those a run of the rows that are scanned.
    for piece in range(first_piece, signed + (len(source.scanned) + size - 1) // size):
        group, place = divmod(piece, GROUP_BLOCKS)
        if piece < signed and (place == 0 or piece == first_piece):
            _choose_blocks(source, source.groups[group], queries)
        for number in range(first_number if piece == first_piece else 0, batch):
            if piece >= signed:
                start, state = (piece - signed) * size, queries.states[number]
                for row in source.scanned[start : start + size]:
                    listed = _listed(source, state, number, row, found, listed)
            elif get(queries.blocks, number) >> place & 1:
                blocks = source.groups[group]
                listed = _list_block(source, blocks, place, queries, number, found, listed)
            if listed >= count + _LEAST_VERIFIED:
                count = listed = _verify(source, queries, found, count, listed)
                if count + _LEAST_VERIFIED + BLOCK_ROWS >= len(found.rows):
                    return piece * batch + number + 1, count
    return 0, _verify(source, queries, found, count, listed)
