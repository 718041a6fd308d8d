"""The fast Johnson-Lindenstrauss transform, on the hash's own Hadamard kernel."""

import math

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_index.errors import InvalidRequestError
from orthoplex_index.hashing.families import random_signs, transform_size
from orthoplex_index.hashing.hadamard import signed_hadamard
from orthoplex_index.schema import arguments
from orthoplex_index.simd import LANES, zeros


def jl_dimension(points: int, epsilon: float) -> int:
    """Dimensions that can keep all squared distances among that many points within 1 ± epsilon.

    This is Dasgupta and Gupta's bound for a Gaussian projection: 4 ln n / (ε²/2 − ε³/3).
    """
    points = arguments.positive_integer("points", points)
    if not 0 < arguments.number("epsilon", epsilon) < 1:
        raise InvalidRequestError(f"epsilon must be between 0 and 1, got {epsilon}")
    return max(math.ceil(4 * math.log(points) / (epsilon**2 / 2 - epsilon**3 / 3)), 1)


class FastJL:
    """Random signs, a Hadamard transform and a subsample: from `dim` to `k` in dim log dim steps.

    It keeps squared norms on average.
    """

    def __init__(self, dim: int, k: int, seed: int | np.random.Generator | None = None) -> None:
        self.dim, self.k = (
            arguments.positive_integer("dim", dim),
            arguments.positive_integer("k", k),
        )
        rng, size = np.random.default_rng(seed), transform_size(self.dim, self.k)
        self._signs = (random_signs(rng, size) / math.sqrt(k)).astype(np.float32)
        self._kept = rng.choice(size, k, replace=False)

    def __call__(self, vectors: ArrayLike) -> np.ndarray:
        """(..., dim) to (..., k), in float32."""
        given = np.asarray(vectors, np.float32)
        if given.shape[-1:] != (self.dim,):
            raise InvalidRequestError(
                f"expected vectors of {self.dim} values, got shape {given.shape}"
            )
        rows = given.reshape(-1, self.dim)
        out = np.empty((len(rows), self.k), np.float32)
        lanes, mixed = zeros((2, len(self._signs), LANES), np.float32)
        for start in range(0, len(rows), LANES):
            some = rows[start : start + LANES]
            lanes[: self.dim, : len(some)] = some.T
            # The kernel multiplies its two inputs, so the lanes can as well hold the data.
            signed_hadamard(self._signs, lanes, mixed)
            out[start : start + LANES] = mixed[self._kept, : len(some)].T
        return out.reshape(*given.shape[:-1], self.k)
