"""The index at one moment: a model, a sketch of every row, and tables over all but the newest."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthoplex_index.executor import Executor
from orthoplex_index.points.view import Points
from orthoplex_index.search.knn.calibration import Calibration
from orthoplex_index.search.knn.kernel import Searchable
from orthoplex_index.search.model import Model
from orthoplex_index.simd import with_room
from orthoplex_index.tables.fingerprints import no_twins, with_twins
from orthoplex_index.tables.gather import segment_handles
from orthoplex_index.tables.segment import Segment


@dataclass(frozen=True)
class Fit:
    """The occasion on which a model was made."""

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
    records: tuple[np.ndarray, ...]  # sketches and fine codes; later versions fill in more of them
    sketched: int
    segments: tuple[Segment, ...]  # oldest and largest first, covering the rows up to `hashed_rows`
    twins: np.ndarray = field(default_factory=no_twins)  # made anew on opening, and not saved
    twinned: int = 0

    @property
    def hashed_rows(self) -> int:
        return self.segments[-1].stop

    @property
    def nbytes(self) -> int:
        tables = sum(segment.nbytes for segment in self.segments) + self.twins.nbytes
        return (
            self.model.nbytes
            + tables
            + sum(each[: self.sketched_rows].nbytes for each in self.records)
        )

    @cached_property
    def searchable(self) -> Searchable:
        model, (records, fine_records) = self.model, self.records
        sketchers = model.sketcher, model.fine_sketcher
        segments = segment_handles(self.segments)
        return Searchable(
            model.frame, model.hash, *sketchers, records, fine_records, segments, self.twins
        )

    def detached(self) -> "Index":
        """A copy that can be extended with other rows than this one will be."""
        records = tuple(each[: self.sketched_rows] for each in self.records)
        return replace(self, records=records, twins=no_twins(), twinned=0)

    def extended(self, points: Points, executor: Executor) -> "Index":
        """With sketches of the rows that it lacks."""
        if points.rows == self.sketched_rows == self.twinned:
            return self
        records = tuple(with_room(each, self.sketched_rows, points.rows) for each in self.records)
        self.model.sketch(points, self.sketched_rows, records, executor)
        twins = with_twins(self.twins, points.vectors, self.twinned, points.rows)
        return replace(
            self, records=records, sketched=points.rows, twins=twins, twinned=points.rows
        )
