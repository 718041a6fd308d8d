"""Working memory for searches: one set for each thread, shared by every collection."""

import threading
from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import ProbeBuffers, probe_buffers
from orthoplex_index.simd import CACHE_LINE, LANES, round_up, zeros
from orthoplex_index.tables.gather import GatherBuffers, gather_buffers

BLOCK = 32  # queries that are projected together, so that a matrix is read once for them all
_MAX_PLACES = 2560  # of the longest sketch that the settings allow, with its padding


class Scratch(NamedTuple):
    directions: np.ndarray  # (BLOCK, dim) float32
    words: np.ndarray  # (BLOCK, dim / 2) int32: the same as int16
    lengths: np.ndarray  # (BLOCK,) float32
    norms: np.ndarray  # (BLOCK,) float64
    projected: np.ndarray  # (3, BLOCK, places) float32: reduced, rotated, and for the sketch
    codes: np.ndarray  # (2, places) int8: the query, for sketches and for fine codes
    rows: np.ndarray  # (3, rows) int32: candidates, a second list, and positions in either
    values: np.ndarray  # (2, rows) float32, for the two lists
    probing: ProbeBuffers
    gathering: GatherBuffers


class _PerThread(threading.local):
    scratch: Scratch | None = None
    rows = 0
    dim = 0


_mine = _PerThread()


def scratch_for(rows: int, dim: int) -> Scratch:
    if _mine.scratch is None or rows > _mine.rows or dim > _mine.dim:
        _mine.rows, _mine.dim = max(_mine.rows, round_up(rows * 3 // 2, LANES)), max(_mine.dim, dim)
        places = max(_MAX_PLACES, round_up(_mine.dim, CACHE_LINE) + CACHE_LINE)
        # The extra vector in each row keeps rows from falling into the same cache sets.
        _mine.scratch = Scratch(
            zeros((BLOCK, round_up(_mine.dim, LANES) + LANES), np.float32),
            zeros((BLOCK, round_up(_mine.dim, LANES) // 2 + LANES), np.int32),
            zeros(BLOCK, np.float32),
            zeros(BLOCK, np.float64),
            zeros((3, BLOCK, places + LANES), np.float32, sparse=True),
            zeros((2, places), np.int8),
            zeros((3, _mine.rows + 2 * LANES), np.int32, sparse=True),
            zeros((2, _mine.rows + 2 * LANES), np.float32, sparse=True),
            probe_buffers(),
            gather_buffers(_mine.rows),
        )
    return _mine.scratch
