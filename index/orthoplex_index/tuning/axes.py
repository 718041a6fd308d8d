"""The principal axes of the data, estimated from a sample."""

from dataclasses import dataclass

import numpy as np

from orthoplex_index.hashing.frame import Frame
from orthoplex_index.schema.space import DOT
from orthoplex_index.search.batch_steps import centred

_DENSE_UP_TO = 1024  # dimensions, for a full eigendecomposition


@dataclass(frozen=True)
class Axes:
    basis: np.ndarray  # (dim, axes), orthonormal, strongest first
    variances: np.ndarray  # (axes,), never zero
    is_flat: bool  # whether no axis stands out by more than sampling explains

    def scaled(self, count: int, whitening: float) -> np.ndarray:
        """The first axes, each scaled by its variance to the power `-whitening`."""
        relative = self.variances[:count] / self.variances[0]
        return self.basis[:, :count] * np.maximum(relative, 1e-4) ** -whitening


def fit_axes(frame: Frame, sample: np.ndarray, most: int, rng: np.random.Generator) -> Axes:
    dim = len(frame.centre)
    count = min(most, dim)
    directions, lengths = centred(frame, sample)
    spread = directions[:, :dim] * np.minimum(lengths, 4)[:, None]
    if frame.metric == DOT and frame.centre.any():
        # Queries are not centred, so the centre's own direction matters to them.
        towards = frame.centre.astype(np.float64)
        weight = min(np.linalg.norm(towards) / frame.scale, 1) * np.sqrt(len(spread))
        spread = np.vstack([spread, towards / np.linalg.norm(towards) * weight], dtype=np.float32)
    # Marchenko and Pastur: the largest variance that a sample of round data shows.
    noise = float(np.mean(spread**2)) * (1 + np.sqrt(dim / len(spread))) ** 2
    span = None
    if dim > max(_DENSE_UP_TO, count):  # subspace iteration (Halko, Martinsson and Tropp)
        span = rng.standard_normal((dim, count), np.float32)
        for _ in range(2):
            span = np.linalg.qr(spread.T @ (spread @ span))[0]
        spread = spread @ span
    variances, basis = np.linalg.eigh((spread.T @ spread).astype(np.float64) / len(spread))
    variances, basis = variances[::-1][:count], basis[:, ::-1][:, :count]
    basis = basis if span is None else span @ basis
    return Axes(basis, np.maximum(variances, 1e-30), bool(variances[0] < 1.2 * noise))
