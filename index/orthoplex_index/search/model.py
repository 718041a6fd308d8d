"""The model: the projections, hash and quantizers of an index, and their use on stored rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.points.view import Points
from orthoplex_index.schema.space import DOT, EUCLIDEAN
from orthoplex_index.search.batch_steps import (
    Centred,
    centred,
    fill_keys,
    fill_records,
    projected,
    rotated_of,
    tables_from_keys,
)
from orthoplex_index.simd import TILE, tiled, untiled, zeros
from orthoplex_index.sketches.records import Sketcher
from orthoplex_index.tables.copies import demote_copies
from orthoplex_index.tables.fingerprints import fingerprints_of
from orthoplex_index.tables.segment import Segment

_ROWS_A_STEP = 256
_MAX_LONGEST_ROWS = 1 << 16


class Records(NamedTuple):
    """What the two sketchers make of every row, each (rows, bytes) uint8."""

    sketches: np.ndarray
    fine_codes: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    frame: Frame
    hash: Hash
    sketcher: Sketcher
    fine_sketcher: Sketcher
    cells: np.ndarray  # how a sample fell into some polytopes' cells, to measure drift from
    parameters: dict[str, Any]  # every field of IndexSettings, as given or as chosen

    @property
    def nbytes(self) -> int:
        parts = (*self.frame, *self.hash, *self.sketcher, self.cells)
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))

    @cached_property
    def sketch_to_hash(self) -> np.ndarray:
        """A tiled matrix from a vector on the sketch's axes to about what the polytopes take.

        It spares a walk the second product with the whole query.
        """
        if not self.parameters["links"]:
            return zeros((0, 0, TILE), np.float32)
        rotation = untiled(self.hash.rotation)
        columns = (untiled(self.hash.reduction)[:, : len(rotation)] @ rotation).T
        directions, lengths = centred(
            Frame(zeros(columns.shape[1], np.float32), 1.0, EUCLIDEAN), columns.copy()
        )
        on_axes = projected(directions, self.sketcher.projection)[
            :, : self.parameters["sketch_dim"]
        ]
        return tiled((on_axes * lengths[:, None]).T)

    def sketch(self, points: Points, start: int, records: Records, executor: Executor) -> None:
        """Fill the records of both sketchers for the rows from `start` on."""

        def work(low: int, high: int) -> None:
            rows = np.arange(start + low, start + high, dtype=np.int32)
            vectors = centred(self.frame, points.read_vectors(rows))
            for sketcher, out in zip((self.sketcher, self.fine_sketcher), records, strict=True):
                if sketcher.lines:
                    fill_records(sketcher, vectors, is_dot, out[start + low : start + high])

        is_dot = self.frame.metric == DOT
        if self.sketcher.lines:
            executor.split(points.rows - start, _ROWS_A_STEP, work)


def segment_of(
    hash: Hash,
    spill: int,
    span: range,
    rows: np.ndarray,
    fingerprints: np.ndarray,
    read: Callable[[int, int], Centred],
    is_dot: bool,
    executor: Executor,
) -> Segment:
    """Tables over `rows`, of which `read(start, stop)` gives a part."""
    keys = zeros((hash.tables, len(rows), spill), np.uint32)
    weights = np.ones(len(rows), np.float32)

    def work(low: int, high: int) -> None:
        vectors = read(low, high)
        if is_dot:  # a long vector is the better answer, so it goes to the front of its buckets
            weights[low:high] = vectors.lengths
        fill_keys(hash, rotated_of(hash, vectors), weights[low:high], keys, low)

    executor.split(len(rows), _ROWS_A_STEP, work)
    copies = demote_copies(keys, rows, fingerprints)
    longest = (
        rows[np.argsort(-weights, kind="stable")[:_MAX_LONGEST_ROWS]] if is_dot else rows[:0].copy()
    )
    tables = tables_from_keys(hash, keys, rows, executor)
    return Segment(span.start, span.stop, *tables, longest, *copies)


def build_segment(
    frame: Frame, hash: Hash, spill: int, points: Points, start: int, executor: Executor
) -> Segment:
    """Tables over the live rows from `start` on. Merging segments is building one anew."""
    rows = points.alive.rows_from(start)

    def read(low: int, high: int) -> Centred:
        return centred(frame, points.read_vectors(rows[low:high]))

    return segment_of(
        hash,
        spill,
        range(start, points.rows),
        rows,
        fingerprints_of(points.vectors, rows),
        read,
        frame.metric == DOT,
        executor,
    )
