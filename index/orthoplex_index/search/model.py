"""What is fitted to a collection and drawn at random for it, and its use on stored rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.hashing.frame import Frame, to_directions
from orthoplex_index.hashing.placement import MAX_SPILL, place
from orthoplex_index.hashing.polytopes import MAX_SIZE, Hash, reduce_and_rotate
from orthoplex_index.points.view import Points
from orthoplex_index.simd import LANES, TILE, multiply, round_up, zeros
from orthoplex_index.sketches.records import Sketcher, encode
from orthoplex_index.tables.segment import Segment, empty_tables, sort_tables

_ROWS_A_STEP = 512
_MAX_LEADERS = 1 << 16
_NO_LEADERS = np.empty(0, np.int32)


def directions_of(
    frame: Frame, vectors: np.ndarray, centred: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    directions = np.empty((len(vectors), round_up(len(frame.centre), LANES)), np.float32)
    lengths = np.empty(len(vectors), np.float32)
    to_directions(frame, vectors, centred, directions, lengths)
    return directions, lengths


def projected(directions: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    out = np.empty((len(directions), len(tiles) * TILE + LANES), np.float32)
    multiply(directions, len(directions), tiles, out)
    return out


def rotated_of(hash: Hash, directions: np.ndarray) -> np.ndarray:
    reduced = np.empty((len(directions), len(hash.reduction) * TILE), np.float32)
    rotated = np.empty((len(directions), len(hash.rotation) * TILE), np.float32)
    reduce_and_rotate(hash, directions, len(directions), reduced, rotated)
    return rotated


def fill_keys(
    hash: Hash, directions: np.ndarray, weights: np.ndarray, keys: np.ndarray, first: int
) -> None:
    buffers = zeros((2, MAX_SIZE, LANES), np.float32)
    best = zeros((2, MAX_SPILL, LANES), np.int32)
    place(hash, rotated_of(hash, directions), weights, buffers, best, keys, first)


def fill_records(
    sketcher: Sketcher, directions: np.ndarray, lengths: np.ndarray, is_dot: bool, out: np.ndarray
) -> None:
    values = np.empty(8 * len(sketcher.columns) + LANES, np.float32)
    encode(sketcher, projected(directions, sketcher.projection), lengths, not is_dot, values, out)


def tables_from_keys(
    hash: Hash, keys: np.ndarray, rows: np.ndarray, crew: Crew
) -> tuple[np.ndarray, np.ndarray]:
    offsets, entries = empty_tables(hash.tables, 4 * hash.polytope_dim**2, keys[0].size)
    crew.split(
        hash.tables, 8, lambda a, b: sort_tables(keys[a:b], rows, offsets[a:b], entries[a:b])
    )
    return offsets, entries


def longest_first(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return rows[np.argsort(-lengths, kind="stable")[:_MAX_LEADERS]]


@dataclass(frozen=True, eq=False)
class Model:
    frame: Frame
    hash: Hash
    sketcher: Sketcher
    parameters: dict[str, Any]  # every field of IndexSettings, as given or as chosen

    @property
    def nbytes(self) -> int:
        parts = (*self.frame, *self.hash, *self.sketcher)
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))

    def sketch(
        self, points: Points, start: int, stop: int, records: np.ndarray, crew: Crew
    ) -> None:
        """Fill `records[start:stop]`."""

        def work(low: int, high: int) -> None:
            rows = np.arange(start + low, start + high, dtype=np.int32)
            directions, lengths = directions_of(self.frame, points.read_vectors(rows))
            out = records[start + low : start + high]
            fill_records(self.sketcher, directions, lengths, points.space.metric == "dot", out)

        crew.split(stop - start, _ROWS_A_STEP, work)


def build_segment(
    frame: Frame, hash: Hash, spill: int, points: Points, start: int, crew: Crew
) -> Segment:
    """Tables over the live rows from `start` on. Merging segments is building one anew."""
    rows = points.alive.rows_from(start)
    keys = zeros((hash.tables, len(rows), spill), np.uint32)
    weights = np.ones(len(rows), np.float32)
    is_dot = points.space.metric == "dot"

    def work(low: int, high: int) -> None:
        directions, lengths = directions_of(frame, points.read_vectors(rows[low:high]))
        if is_dot:  # a long vector is the better answer, so it goes to the front of its buckets
            weights[low:high] = lengths
        fill_keys(hash, directions, weights[low:high], keys, low)

    crew.split(len(rows), _ROWS_A_STEP, work)
    leaders = longest_first(rows, weights) if is_dot else _NO_LEADERS
    return Segment(start, points.rows, *tables_from_keys(hash, keys, rows, crew), leaders)
