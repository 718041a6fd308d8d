"""The steps of hashing and sketching for whole batches, which allocate their own buffers."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import Frame, to_directions
from orthoplex_index.hashing.placement import place, placement_buffers
from orthoplex_index.hashing.polytopes import Hash, reduce_and_rotate
from orthoplex_index.simd import LANES, TILE, multiply_units, round_up
from orthoplex_index.sketches.records import Sketcher, encode
from orthoplex_index.tables.segment import empty_tables, sort_tables


class Centred(NamedTuple):
    directions: np.ndarray  # (n, dim or more) float32, of unit length
    lengths: np.ndarray  # (n,) float32, in the frame's unit


def centred(frame: Frame, vectors: np.ndarray, are_queries: bool = False) -> Centred:
    directions = np.empty((len(vectors), round_up(len(frame.centre), LANES) + LANES), np.float32)
    lengths = np.empty(len(vectors), np.float32)
    to_directions(frame, vectors, are_queries, directions, lengths)
    return Centred(directions, lengths)


def projected(directions: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """`tiles` are from `tiled_units`."""
    out = np.empty((len(directions), len(tiles) * TILE + LANES), np.float32)
    words = np.empty((len(directions), tiles.shape[1] + LANES), np.int32)
    multiply_units(directions, len(directions), tiles, words, out)
    return out


def rotated_of(hash: Hash, vectors: Centred) -> np.ndarray:
    """What the polytopes take."""
    count = len(vectors.lengths)
    reduced = np.empty((count, len(hash.reduction) * TILE), np.float32)
    rotated = np.empty((count, len(hash.rotation) * TILE), np.float32)
    reduce_and_rotate(hash, vectors.directions, vectors.lengths, reduced, rotated)
    return rotated


def fill_keys(
    hash: Hash, rotated: np.ndarray, weights: np.ndarray, keys: np.ndarray, first: int
) -> None:
    place(hash, rotated, weights, placement_buffers(), keys, first)


def fill_records(sketcher: Sketcher, vectors: Centred, is_dot: bool, out: np.ndarray) -> None:
    values = np.empty(8 * len(sketcher.columns) + LANES, np.float32)
    is_projected = len(sketcher.projection) > 0
    coordinates = (
        projected(vectors.directions, sketcher.projection) if is_projected else vectors.directions
    )
    encode(sketcher, coordinates, vectors.lengths, not is_dot, values, out)


def tables_from_keys(
    hash: Hash, keys: np.ndarray, rows: np.ndarray, executor: Executor
) -> tuple[np.ndarray, np.ndarray]:
    offsets, entries = empty_tables(hash.tables, 4 * hash.polytope_dim**2, keys[0].size)
    executor.split(
        hash.tables, 8, lambda a, b: sort_tables(keys[a:b], rows, offsets[a:b], entries[a:b])
    )
    return offsets, entries
