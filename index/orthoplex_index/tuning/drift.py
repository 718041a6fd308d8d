"""How far recent vectors stray from those that the index was fitted to (Kennedy, chapter 5).

The cells are the vertices of 32 cross-polytopes. The measure is the Rényi divergence of order 2,
D = ln Σ q²/p, averaged over the polytopes: 0 for no drift, and ln m for a sample that crowds into
one m-th of the data. It bounds how much more crowded the cells that those vectors meet can be.
"""

import numpy as np

from orthoplex_index.hashing.collisions import nearest_vertices
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.points.view import Points
from orthoplex_index.search.batch_steps import centred, rotated_of
from orthoplex_index.search.model import Model

LARGE_DRIFT = 0.3
_MIN_SAMPLE = 32
_MAX_SAMPLE = 1024


def cell_counts(
    frame: Frame, hash: Hash, vectors: np.ndarray, are_queries: bool = False
) -> np.ndarray:
    """(32, 2D) int32."""
    vertices = nearest_vertices(hash, rotated_of(hash, centred(frame, vectors, are_queries)))
    cells = 2 * hash.polytope_dim
    return np.array([np.bincount(each, minlength=cells) for each in vertices.T], np.int32)


def divergence(recent: np.ndarray, fitted: np.ndarray) -> float:
    """From counts. Both q² and 1/p are estimated without the bias that small samples bring."""
    size = int(recent[0].sum())
    squares = recent * (recent - 1.0) / (size * (size - 1))
    inverses = (fitted[0].sum() + 1) / (fitted + 1)
    return float(np.log(max((squares * inverses).sum(axis=1).mean(), 1)))


def drift_of(model: Model, vectors: np.ndarray, are_queries: bool = False) -> float | None:
    if len(vectors) < _MIN_SAMPLE:
        return None
    return divergence(cell_counts(model.frame, model.hash, vectors, are_queries), model.cells)


def drift_of_rows(model: Model, points: Points, start: int) -> float | None:
    """Of the live rows from `start` on."""
    rows = points.alive.rows_from(start)
    spaced = np.ascontiguousarray(rows[:: len(rows) // _MAX_SAMPLE + 1])
    return drift_of(model, points.read_vectors(spaced))
