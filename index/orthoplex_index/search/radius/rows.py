"""The rows that a radius search can be made among, with the signs of as many as have them."""

import secrets
import threading

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.frame import fit_frame
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.vectors import Vectors
from orthoplex_index.points.view import Points
from orthoplex_index.schema.space import Space
from orthoplex_index.search import costs
from orthoplex_index.search.signs.blocks import Signs
from orthoplex_index.search.signs.planes import draw_planes
from orthoplex_index.simd import handle

_LEAST_SIGNED = 2048  # rows; fewer are always scanned
_SAMPLE = 1024


class MatrixRows:
    """A matrix in stored form, as far as a radius search needs it to be like `Points`."""

    def __init__(self, space: Space, matrix: np.ndarray) -> None:
        self.space, self._matrix = space, np.ascontiguousarray(matrix)
        handles = np.array([handle(self._matrix)], np.int64)
        self.vectors = Vectors(handles, 31, space.width, space.dim, space.code)
        self.serials = np.arange(len(matrix), dtype=np.int64)
        self.alive = Selection.of(np.ones(len(matrix), bool))

    def read_vectors(self, rows: np.ndarray) -> np.ndarray:
        return self._matrix[rows]


class SignedRows:
    """Rows that the index has no signs of get them here, once scanning them has cost as much."""

    def __init__(self, points: Points | MatrixRows, signs: Signs | None) -> None:
        self.points, self._signs = points, signs
        self._spent, self._lock = 0.0, threading.Lock()

    def signs_for(self, selection: Selection, queries: int, executor: Executor) -> Signs | None:
        signs, points = self._signs, self.points
        span = range(signs.stop if signs else 0, points.alive.span)
        if len(span) < _LEAST_SIGNED or len(unsigned := points.alive.rows_from(span.start)) == 0:
            return signs
        scanned = len(selection.rows_from(span.start))
        self._spent += queries * costs.exact_scan(scanned, points.space.width)
        if self._spent > costs.signing(len(unsigned), points.space.dim):
            with self._lock:
                if self._signs is signs:
                    signs = signs or self._new_signs()
                    self._signs = signs.with_rows(span, unsigned, points.read_vectors, executor)
        return self._signs

    def _new_signs(self) -> Signs:
        rows, rng = self.points.alive.rows, np.random.default_rng(secrets.randbits(63))
        sample = self.points.read_vectors(rng.choice(rows, _SAMPLE))
        return Signs(draw_planes(fit_frame(self.points.space, sample), sample, rng))
