"""Hash families. Each draws the random arrays of a `Hash`, and differs in nothing else.

Every family starts with a uniformly random rotation. That turns any pair of vectors into a random
pair at the same angle, so that no direction in the data is hashed worse than another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from orthoplex_index.hashing.hadamard import MIN_SIZE, hadamard_matrix
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.hashing.reductions import Reduction
from orthoplex_index.simd import LANES, aligned, tiled

_GAUSSIAN_BITS = 10
_SPARSE_BLOCKS = 4
_INDEPENDENCE = 8
_PRIME = 2**31 - 1

_SKIPPED = {
    "signs": np.empty((0, 0, LANES), np.float32),
    "picks": np.empty((0, 0, LANES), np.int32),
    "weights": np.empty((0, 0, 0, LANES), np.float32),
    "lift": np.empty((0, 0), np.float32),
}

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Shape:
    inputs: int  # coordinates after the reduction
    tables: int
    polytope_dim: int
    is_binary: bool = False  # whether the inputs are bits, as ±1
    embedded_dim: int = 64  # Kennedy's m. At 32 a search needs half as many candidates again.

    @property
    def halves(self) -> int:
        return 2 * -(-self.tables // LANES)

    @property
    def bits(self) -> int:
        """Of a vertex's number."""
        return self.polytope_dim.bit_length()


def isometry(rng: np.random.Generator, inputs: int, outputs: int) -> np.ndarray:
    """A uniformly random (inputs, outputs) matrix with orthonormal rows; inputs <= outputs."""
    orthonormal, triangle = np.linalg.qr(rng.standard_normal((outputs, inputs)))
    return (orthonormal * np.sign(np.diag(triangle))).T


def random_signs(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return 2.0 * rng.integers(2, size=shape) - 1


def transform_size(*least: int) -> int:
    return 1 << (max(MIN_SIZE, *least) - 1).bit_length()


def gaussian(rng: np.random.Generator, shape: Shape) -> Arrays:
    """G x (Kennedy's 4.3), with a dense G for each polytope."""
    size = shape.halves, shape.polytope_dim, shape.inputs, LANES
    return {
        "rotation": isometry(rng, shape.inputs, shape.inputs),
        "weights": rng.standard_normal(size, np.float32),
    }


def hadamard(rng: np.random.Generator, shape: Shape) -> Arrays:
    """H D₃ H D₂ H D₁ x (Kennedy's 4.5).

    Each polytope has its own D₃. D₁ and D₂ are shared, so their rounds are multiplied out into the
    rotation: a third of the work, and after a random rotation no worse.
    """
    size = transform_size(shape.inputs, shape.polytope_dim)
    rotation = isometry(rng, shape.inputs, size)
    for _ in range(2):
        rotation = rotation * random_signs(rng, size) @ hadamard_matrix(size) / np.sqrt(size)
    return {"rotation": rotation, "signs": random_signs(rng, shape.halves, size, LANES)}


def fast(rng: np.random.Generator, shape: Shape, orthogonal: bool = True) -> Arrays:
    """G H_S D x (Kennedy's 4.6), with D and S for each polytope, and one G.

    Kennedy's G is not orthogonalised; a search then needs about a fifth more candidates.
    """
    kept, lifted = min(shape.embedded_dim, shape.polytope_dim), shape.polytope_dim
    size = transform_size(shape.inputs, kept)
    rows = rng.random((shape.halves, size, LANES)).argsort(axis=1)[:, :kept]
    lift = (
        isometry(rng, kept, lifted).T * np.sqrt(lifted)
        if orthogonal
        else rng.normal(size=(lifted, kept))
    )
    return {
        "rotation": isometry(rng, shape.inputs, size),
        "signs": random_signs(rng, shape.halves, size, LANES),
        "picks": rows * LANES + np.arange(LANES),
        "lift": lift / np.sqrt(kept),
    }


def _sparse_maps(rng: np.random.Generator, shape: Shape, outputs: int) -> np.ndarray:
    """Kane and Nelson's block construction: an input goes to one output of each block, with a sign.

    A polynomial of low degree picks them, so a whole map takes _INDEPENDENCE random words.
    """
    cells = np.arange(_SPARSE_BLOCKS * shape.inputs).reshape(_SPARSE_BLOCKS, 1, shape.inputs, 1)
    hashed = np.zeros((), np.int64)
    for coefficient in rng.integers(_PRIME, size=(_INDEPENDENCE, shape.halves, 1, 1, 1, LANES)):
        hashed = (hashed * cells + coefficient) % _PRIME
    block = outputs // _SPARSE_BLOCKS
    maps = (hashed // 2 % block == np.arange(block)[:, None, None]) * (1 - hashed % 2 * 2)
    return maps.reshape(shape.halves, outputs, shape.inputs, LANES) / np.sqrt(_SPARSE_BLOCKS)


def fast_discrete(rng: np.random.Generator, shape: Shape) -> Arrays:
    """Ĝ Z x (Kennedy's 4.7): a sparse JL map for each polytope, then one discretised Gaussian."""
    kept = min(shape.embedded_dim, shape.polytope_dim)
    levels = rng.integers(2**_GAUSSIAN_BITS, size=(shape.polytope_dim, kept))
    return {
        "rotation": isometry(rng, shape.inputs, shape.inputs),
        "weights": _sparse_maps(rng, shape, kept),
        "lift": ndtri((levels + 0.5) / 2**_GAUSSIAN_BITS),
    }


def _sign_patterns(shape: Shape) -> np.ndarray:
    """A lift after which the nearest vertex names the signs of its inputs.

    The best probes then flip the least certain signs first, as they should.
    """
    bits = np.arange(shape.polytope_dim)[:, None] >> np.arange(shape.bits) & 1
    return (1 - 2 * bits) / np.sqrt(shape.bits)


def hyperplane(rng: np.random.Generator, shape: Shape) -> Arrays:
    """The sides of random hyperplanes (Charikar)."""
    return {
        "rotation": isometry(rng, shape.inputs, shape.inputs),
        "weights": rng.standard_normal((shape.halves, shape.bits, shape.inputs, LANES)),
        "lift": _sign_patterns(shape),
    }


def bit_sampling(rng: np.random.Generator, shape: Shape) -> Arrays:
    """Randomly chosen bits (Indyk and Motwani). Other vectors lend the signs of a rotation."""
    size = shape.inputs if shape.is_binary else max(shape.inputs, 128)
    chosen = rng.integers(size, size=(shape.halves, shape.bits, 1, LANES))
    # Slightly unequal weights break the ties between probes that flip equally many bits.
    weights = (chosen == np.arange(size)[:, None]) * rng.uniform(0.9, 1.1, chosen.shape)
    rotation = np.eye(size) if shape.is_binary else isometry(rng, shape.inputs, size)
    return {"rotation": rotation, "weights": weights, "lift": _sign_patterns(shape)}


Family = Callable[[np.random.Generator, Shape], Arrays]

FAMILIES: dict[str, Family] = {
    "hadamard": hadamard,
    "fast": fast,
    "gaussian": gaussian,
    "fast-discrete": fast_discrete,
    "hyperplane": hyperplane,
    "bit-sampling": bit_sampling,
}


def draw_hash(family: Family, reduction: Reduction, shape: Shape, rng: np.random.Generator) -> Hash:
    """A unit vector's coordinates have variance 1 in every family."""
    drawn = family(rng, shape)
    steps = {name: aligned(drawn.get(name, none), none.dtype) for name, none in _SKIPPED.items()}
    return Hash(
        reduction=tiled(reduction.matrix),
        phases=aligned(reduction.phases, np.float32),
        rotation=tiled(drawn["rotation"]),
        signs_only=family is bit_sampling,
        tables=shape.tables,
        polytope_dim=shape.polytope_dim,
        **steps,
    )
