"""Least squares from a sketch (Andoni and Razenshteyn, lecture 8), and a noise estimator."""

import math

import numpy as np
from numpy.typing import ArrayLike

from orthoplex_index.errors import InvalidRequestError
from orthoplex_index.hashing.fast_jl import FastJL
from orthoplex_index.schema import arguments


def _check_rows(design: np.ndarray, observed: np.ndarray) -> None:
    if (
        design.ndim != 2
        or observed.ndim not in (1, 2)
        or len(design) != len(observed)
        or not design.size
    ):
        raise InvalidRequestError(
            f"expected (n, d) and n observations, got {design.shape} and {observed.shape}"
        )


def least_squares(
    design: ArrayLike,
    targets: ArrayLike,
    epsilon: float = 0.1,
    seed: int | np.random.Generator | None = None,
) -> np.ndarray:
    """An x whose squared residual in `design @ x ≈ targets` is within 1 + epsilon of the least.

    That holds with probability about 0.9 or more. The problem is solved on 2 (d + 8) / epsilon + d
    rows of a subsampled Hadamard transform, in float32; or whole, if it has no more than that.
    """
    design, targets = np.asarray(design), np.asarray(targets)
    _check_rows(design, targets)
    count, dim = design.shape
    rows = math.ceil(2 * (dim + 8) / arguments.number("epsilon", epsilon, 1e-9)) + dim
    if rows < count:
        sketch = FastJL(count, rows, seed)
        design, targets = sketch(design.T).T, sketch(targets.T).T
    return np.linalg.lstsq(design.astype(float), targets.astype(float))[0]


def noise_variance(
    observed: ArrayLike, design: ArrayLike | None = None, window: int | None = None
) -> float:
    """The variance of the noise in `observed = design @ sparse + noise`, in one pass.

    It averages the quieter half of the windows, which the signal misses (Kennedy, chapter 3).
    With no design the signal is sparse as it stands (algorithm 1); a design is (n, p) (algorithm
    2). The window is ln³ p by default, as his theorems 16 and 17 need.
    """
    values = np.asarray(observed, float)
    matrix = values[:, None] if design is None and values.ndim == 1 else np.asarray(design, float)
    _check_rows(matrix, values)
    size = len(values) if design is None else matrix.shape[1]
    most = min(size // 2, len(values))
    if window is None:
        window = max(min(math.ceil(math.log(size) ** 3), most), 1)
    if values.ndim != 1 or arguments.positive_integer("window", window) > most:
        raise InvalidRequestError(f"expected one vector, and a window of at most {most}")
    starts = range(0, size - window + 1, window)
    if design is None:
        parts = [values[start : start + window] for start in starts]
    else:  # each window's columns are made orthonormal, which leaves the noise in it white
        parts = [np.linalg.qr(matrix[:, start : start + window])[0].T @ values for start in starts]
    energies = np.sort(np.mean(np.square(parts), axis=1))
    return float((1 + 1 / math.log(size)) * energies[: len(energies) // 2].mean())
