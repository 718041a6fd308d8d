"""Scalar quantizers for normally distributed values (Hui, section 3.1)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from orthoplex_index.errors import InvalidRequestError, shown

SKETCH_BITS = (1, 2, 4, 8)


def _level_count(bits: int) -> int:
    if isinstance(bits, bool) or bits not in range(1, 9):
        raise InvalidRequestError(f"bits must be from 1 to 8, got {shown(bits)}")
    return 1 << int(bits)


def _cells(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability and the first moment of the standard normal values nearest to each level."""
    edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    return np.diff(ndtr(edges)), -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Maps values of standard deviation `scale` to codes, which number `levels`, and back."""

    levels: np.ndarray  # rising, for a standard deviation of 1
    is_stochastic: bool = False

    def __post_init__(self) -> None:
        self.levels.flags.writeable = False

    def encode(
        self, values: ArrayLike, scale: float = 1.0, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """Codes as uint8. `seed` is for a stochastic quantizer's coin flips."""
        standard = np.asarray(values, float) / scale
        if not self.is_stochastic:
            return np.searchsorted(
                (self.levels[1:] + self.levels[:-1]) / 2, standard, "right"
            ).astype(np.uint8)
        position = np.interp(standard, self.levels, np.arange(len(self.levels)))
        return (position + np.random.default_rng(seed).random(standard.shape)).astype(np.uint8)

    def decode(self, codes: ArrayLike, scale: float = 1.0) -> np.ndarray:
        return self.levels[np.asarray(codes)] * scale

    def __call__(
        self, values: ArrayLike, scale: float = 1.0, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """The values as they come back from their codes."""
        return self.decode(self.encode(values, scale, seed), scale)


@cache
def lloyd_max(bits: int) -> Quantizer:
    """The quantizer with the least squared error: each level is the mean of its cell."""
    count = _level_count(bits)
    levels = np.sqrt(3) * ndtri((np.arange(count) + 0.5) / count)  # the limit for many levels
    for _ in range(3000):
        probability, moment = _cells(levels)
        levels = moment / probability
    return Quantizer(levels)


@cache
def uniform(bits: int) -> Quantizer:
    """Lloyd-Max with the levels held evenly spaced, so that codes can be multiplied as they are.

    The search uses this one. At one bit it is Lloyd-Max; at two its squared error is 1% larger.
    """
    places = np.arange(_level_count(bits)) - (_level_count(bits) - 1) / 2
    low, high = 0.0, 2.0
    for _ in range(50):  # bisect for the step at which the error's derivative vanishes
        step = (low + high) / 2
        probability, moment = _cells(step * places)
        low, high = (
            (step, high) if places @ moment > step * places**2 @ probability else (low, step)
        )
    return Quantizer(step * places)


def stochastic(bits: int, bound: float = 4.0) -> Quantizer:
    """Rounds at random to one of the two nearest of evenly spaced levels from -bound to bound.

    It has no bias for values within the bound, and pays for that in variance.
    """
    return Quantizer(np.linspace(-bound, bound, _level_count(bits)), is_stochastic=True)
