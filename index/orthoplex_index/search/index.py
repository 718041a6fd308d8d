"""The index at one moment: its model, a sketch of every row, and its tables, links and signs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search.knn.calibration import Calibration
from orthoplex_index.search.knn.inputs import IndexArrays
from orthoplex_index.search.knn.walk_calibration import WalkCalibration
from orthoplex_index.search.model import Model, Records
from orthoplex_index.search.signs.blocks import Signs
from orthoplex_index.simd import by_reference, with_room
from orthoplex_index.tables.fingerprints import empty_fingerprint_table, with_fingerprints
from orthoplex_index.tables.segment import Segment, segment_handles


@dataclass(frozen=True)
class Fit:
    """A record of when an index was fitted, and to how many points."""

    name: str
    settings: dict[str, Any]  # the IndexSettings that the user had given
    rows: int
    count: int
    seconds: float

    def changes(self, points: Points) -> int:
        """Rows added and rows deleted since."""
        return 2 * (points.rows - self.rows) + self.count - points.count


@dataclass(frozen=True, eq=False)
class Index:
    fit: Fit
    model: Model
    calibration: Calibration
    records: Records  # later versions share these arrays, and fill in more of their rows
    sketched_rows: int
    segments: tuple[Segment, ...]  # oldest and largest first, covering the first `hashed_rows`
    links: np.ndarray  # of those rows, with room for more; empty if tables serve alone
    signs: Signs | None  # with a part for each segment; None if it was saved without them
    fingerprints: np.ndarray = field(default_factory=empty_fingerprint_table)  # never saved
    fingerprinted_rows: int = 0

    @property
    def hashed_rows(self) -> int:
        return self.segments[-1].stop

    @property
    def nbytes(self) -> int:
        tables = sum(segment.nbytes for segment in self.segments) + self.fingerprints.nbytes
        tables += self.links[: self.hashed_rows].nbytes + (self.signs.nbytes if self.signs else 0)
        return (
            self.model.nbytes
            + tables
            + sum(each[: self.sketched_rows].nbytes for each in self.records)
        )

    @property
    def walk_calibration(self) -> WalkCalibration:
        assert isinstance(self.calibration.candidates, WalkCalibration), "it has no links"
        return self.calibration.candidates

    @cached_property
    def arrays(self) -> IndexArrays:
        model = self.model
        arrays = IndexArrays(
            frame=model.frame,
            hash=model.hash,
            sketcher=model.sketcher,
            fine_sketcher=model.fine_sketcher,
            sketch_to_hash=model.sketch_to_hash,
            records=self.records.sketches,
            fine_records=self.records.fine_codes,
            segments=segment_handles(self.segments),
            links=self.links[: self.hashed_rows],
            fingerprints=self.fingerprints,
        )
        return by_reference(arrays)

    def detached(self) -> "Index":
        """A copy that can be extended with other rows than this one will be."""
        records = Records(*(each[: self.sketched_rows] for each in self.records))
        empty = empty_fingerprint_table()
        return replace(self, records=records, fingerprints=empty, fingerprinted_rows=0)

    def extended(self, points: Points, executor: Executor) -> "Index":
        """With sketches and fingerprints of the rows that it lacks."""
        rows, sketched, fingerprinted = points.rows, self.sketched_rows, self.fingerprinted_rows
        if rows == sketched == fingerprinted:
            return self
        records = Records(*(with_room(each, sketched, rows) for each in self.records))
        self.model.sketch(points, sketched, records, executor)
        table = with_fingerprints(self.fingerprints, points.vectors, fingerprinted, rows)
        return replace(
            self, records=records, sketched_rows=rows, fingerprints=table, fingerprinted_rows=rows
        )
