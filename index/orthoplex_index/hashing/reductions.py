"""The maps from a metric's space to the directions that are hashed."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Reduction:
    """`x @ matrix`; with phases, the cosine of that plus the phases."""

    matrix: np.ndarray  # (dim, r)
    phases: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def size(self) -> int:
        return int(self.matrix.shape[1])


def cauchy_fourier_features(rng: np.random.Generator, dim: int, size: int) -> Reduction:
    """For manhattan. A Cauchy projection of a difference is Cauchy, scaled by its 1-norm.

    So points t apart, in the frame's unit, map to directions whose cosine is about exp(-t).
    """
    return Reduction(rng.standard_cauchy((dim, size)), rng.uniform(0, 2 * np.pi, size))


def shuffled_bits(rng: np.random.Generator, dim: int, size: int) -> Reduction:
    """For bit sampling: some of the bits, in random order, each flipped or not at random."""
    chosen = rng.permutation(dim)[:size]
    matrix = np.zeros((dim, len(chosen)), np.float32)
    matrix[chosen, np.arange(len(chosen))] = rng.choice([-1, 1], len(chosen))
    return Reduction(matrix)
