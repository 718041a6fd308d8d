"""Working memory for searches: one set for each thread, shared by every collection."""

import threading
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import ProbeBuffers, probe_buffers
from orthoplex_index.simd import CACHE_LINE, LANES, by_reference, round_up, zeros
from orthoplex_index.tables.gather import GatherBuffers, gather_buffers

BLOCK = 32  # queries that are projected together, so that a matrix is read once for them all
_MAX_COORDINATES = 2560  # of the longest sketch that the settings allow, with its padding


class RowList(NamedTuple):
    """Rows with a value each. Both arrays have room for every row of the collection."""

    rows: np.ndarray  # int32
    values: np.ndarray  # float32


class Scratch(NamedTuple):
    # A block of queries, with a row for each:
    directions: np.ndarray  # (BLOCK, dim) float32
    directions_int16: np.ndarray  # (BLOCK, dim / 2) int32: the same, two to a word
    lengths: np.ndarray  # (BLOCK,) float32
    reduced: np.ndarray  # (BLOCK, coordinates) float32: on the axes that are hashed
    rotated: np.ndarray  # (BLOCK, coordinates) float32: the input of the cross-polytopes
    sketch_coordinates: np.ndarray  # (BLOCK, coordinates) float32: on the sketch's axes
    # The query in progress:
    unquantized: np.ndarray  # (coordinates,) float32: its coordinates in the order of a record
    codes: np.ndarray  # (coordinates,) int8: quantized, to multiply with sketches
    fine_codes: np.ndarray  # (coordinates,) int8: the same for the 8-bit codes
    probing: ProbeBuffers
    gathering: GatherBuffers
    candidates: RowList  # with their estimates
    frontier: np.ndarray  # float32: the same estimates, but infinite for rows that were expanded
    allowed: np.ndarray  # float32: the same, but infinite for rows that may not be answers
    shortlist: RowList  # with their rescored values
    positions: np.ndarray  # int32: room for places in any of those lists


def _new_scratch(rows: int, dim: int) -> Scratch:
    # The extra vector in each row keeps rows from falling into the same cache sets.
    coordinates = max(_MAX_COORDINATES, round_up(dim, CACHE_LINE) + CACHE_LINE) + LANES

    def projections() -> np.ndarray:
        return zeros((BLOCK, coordinates), np.float32, sparse=True)

    def by_row(dtype: type) -> np.ndarray:
        return zeros(rows + 3 * LANES, dtype, sparse=True)

    return Scratch(
        directions=zeros((BLOCK, round_up(dim, LANES) + LANES), np.float32),
        directions_int16=zeros((BLOCK, round_up(dim, LANES) // 2 + LANES), np.int32),
        lengths=zeros(BLOCK, np.float32),
        reduced=projections(),
        rotated=projections(),
        sketch_coordinates=projections(),
        unquantized=zeros(coordinates, np.float32),
        codes=zeros(coordinates, np.int8),
        fine_codes=zeros(coordinates, np.int8),
        probing=probe_buffers(),
        gathering=gather_buffers(rows),
        candidates=RowList(by_row(np.int32), by_row(np.float32)),
        frontier=by_row(np.float32),
        allowed=by_row(np.float32),
        shortlist=RowList(by_row(np.int32), by_row(np.float32)),
        positions=by_row(np.int32),
    )


class _PerThread(threading.local):
    scratch: Scratch | None = None
    rows = 0
    dim = 0


_mine = _PerThread()


def scratch_for(rows: int, dim: int) -> Scratch:
    """The calling thread's scratch, grown if it is too small for such a collection."""
    if _mine.scratch is None or rows > _mine.rows or dim > _mine.dim:
        _mine.rows, _mine.dim = max(_mine.rows, round_up(rows * 3 // 2, LANES)), max(_mine.dim, dim)
        _mine.scratch = by_reference(_new_scratch(_mine.rows, _mine.dim))
    return _mine.scratch
