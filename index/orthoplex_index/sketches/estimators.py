"""Estimators of the cosine ρ of two unit vectors from their projections (Hui, chapters 2 and 3).

Each takes two arrays whose last axis holds k coordinates, quantized or not, from a projection that
keeps norms. The variances are those for a Gaussian projection that is not quantized.
"""

import numpy as np
from numpy.typing import ArrayLike


def linear(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The dot product. Unbiased, with variance (1 + ρ²) / k."""
    return np.vecdot(np.asarray(first, float), np.asarray(second, float))


def additive(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """From the distance. Unbiased, with variance 2 (1 − ρ)² / k."""
    gap = np.subtract(first, second, dtype=float)
    return 1 - linear(gap, gap) / 2


def normalised(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The projections' own cosine. Its variance is (1 − ρ²)² / k."""
    return linear(first, second) / np.sqrt(linear(first, first) * linear(second, second))


def maximum_likelihood(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The likeliest root of a cubic. Its variance is the least: (1 − ρ²)² / (1 + ρ²) / k."""
    product = linear(first, second)[..., None]
    norms = (linear(first, first) + linear(second, second))[..., None]
    # ρ³ − product ρ² + (norms − 1) ρ − product, as the matrix that has its roots for eigenvalues.
    companion = np.zeros((*product.shape[:-1], 3, 3))
    companion[..., 0, :] = np.concatenate([product, 1 - norms, product], axis=-1)
    companion[..., 1, 0] = companion[..., 2, 1] = 1
    roots = np.clip(np.linalg.eigvals(companion).real, -1 + 1e-12, 1 - 1e-12)
    unlikeliness = np.log(1 - roots**2) + (norms - 2 * roots * product) / (1 - roots**2)
    return np.take_along_axis(roots, unlikeliness.argmin(axis=-1)[..., None], -1)[..., 0]


def one_bit(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """From the signs alone; codes of one bit will do too.

    Its variance is (1 − ρ²)(π²/4 − arcsin² ρ) / k, and its bias −ρ (π²/4 − arcsin² ρ) / 2k.
    """
    return np.cos(np.pi * np.mean(np.greater(first, 0) != np.greater(second, 0), axis=-1))
