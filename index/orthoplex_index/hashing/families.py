"""Hash families. Each draws the random arrays of a `Hash`, and differs in nothing else."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orthoplex_index.hashing.hadamard import MIN_SIZE, hadamard_matrix
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.simd import LANES, aligned, tiled

SUBSAMPLED_ROWS = 64  # Kennedy's m. At 32 a search needs half as many candidates again.

_SKIPPED = {
    "signs": np.empty((0, 0, LANES), np.float32),
    "picks": np.empty((0, 0, LANES), np.int32),
    "lift": np.empty((0, 0), np.float32),
}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Shape:
    inputs: int  # coordinates after the reduction
    tables: int
    polytope_dim: int

    @property
    def halves(self) -> int:
        return 2 * -(-self.tables // LANES)


def isometry(rng: np.random.Generator, inputs: int, outputs: int) -> np.ndarray:
    """A uniformly random (inputs, outputs) matrix with orthonormal rows; inputs <= outputs."""
    orthonormal, triangle = np.linalg.qr(rng.standard_normal((outputs, inputs)))
    return (orthonormal * np.sign(np.diag(triangle))).T


def _signs(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=shape) - 1


def _transform_size(*least: int) -> int:
    return 1 << (max(MIN_SIZE, *least) - 1).bit_length()


def _hadamard(rng: np.random.Generator, shape: Shape) -> Arrays:
    """H D₃ H D₂ H D₁ x (Kennedy's 4.5).

    Each polytope has its own D₃. D₁ and D₂ are shared, so their rounds are multiplied out into the
    rotation: a third of the work, and after a random rotation no worse.
    """
    size = _transform_size(shape.inputs, shape.polytope_dim)
    rotation = isometry(rng, shape.inputs, size)
    for _ in range(2):
        rotation = rotation * _signs(rng, size) @ hadamard_matrix(size) / np.sqrt(size)
    return {"rotation": rotation, "signs": _signs(rng, shape.halves, size, LANES)}


def _fast(rng: np.random.Generator, shape: Shape) -> Arrays:
    """G H_S D x (Kennedy's 4.6), with D and S for each polytope, and one G.

    G is orthogonalised: left as it is, a search needs a quarter more candidates.
    """
    size = _transform_size(shape.inputs, min(SUBSAMPLED_ROWS, shape.polytope_dim))
    kept = min(SUBSAMPLED_ROWS, size, shape.polytope_dim)
    rows = rng.random((shape.halves, size, LANES)).argsort(axis=1)[:, :kept]
    return {
        "rotation": isometry(rng, shape.inputs, size),
        "signs": _signs(rng, shape.halves, size, LANES),
        "picks": rows * LANES + np.arange(LANES),
        "lift": isometry(rng, kept, shape.polytope_dim).T * np.sqrt(shape.polytope_dim / kept),
    }


FAMILIES: dict[str, Callable[[np.random.Generator, Shape], Arrays]] = {
    "hadamard": _hadamard,
    "fast": _fast,
}


def draw_hash(
    family: str, reduction: np.ndarray, tables: int, polytope_dim: int, rng: np.random.Generator
) -> Hash:
    """A random hash behind `reduction`, (dim, r). A unit vector's coordinates have variance 1."""
    drawn = FAMILIES[family](rng, Shape(reduction.shape[1], tables, polytope_dim))
    steps = {name: aligned(drawn.get(name, none), none.dtype) for name, none in _SKIPPED.items()}
    return Hash(
        reduction=tiled(reduction),
        rotation=tiled(drawn["rotation"]),
        tables=tables,
        polytope_dim=polytope_dim,
        **steps,
    )
