"""Spectral clustering from quantized random projections (Hui, section 3.4 and chapter 5)."""

import numpy as np
from scipy.linalg import qr

from orthoplex_index.hashing.fast_jl import FastJL
from orthoplex_index.results import ClusteredPoint, ClustersResult, Point
from orthoplex_index.sketches.quantizers import lloyd_max

MAX_SAMPLE = 3000  # the similarities are a dense matrix
MAX_CLUSTERS = 100
DIMENSIONS = 256
_NEIGHBOURS = 15
_BACKGROUND = 0.02  # of a point's similarity, spread over all points, so no outlier is a cluster


def compressed(
    vectors: np.ndarray, bits: int | None, rng: np.random.Generator, k: int = DIMENSIONS
) -> np.ndarray:
    """The vectors centred, projected to (n, k) and quantized; not quantized if `bits` is None."""
    centred = vectors - vectors.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    projected = FastJL(vectors.shape[1], k, rng)(centred / np.maximum(lengths, 1e-300)).astype(
        float
    )
    if bits is not None:
        projected = lloyd_max(bits)(projected, k**-0.5)
    # Dot products of these rows are the normalised estimator's, times the true lengths.
    scales = lengths / max(lengths.max(), 1e-300)
    return projected * scales / np.maximum(np.linalg.norm(projected, axis=1, keepdims=True), 1e-300)


def _similarities(points: np.ndarray) -> np.ndarray:
    """Gaussian similarities between near neighbours, each at its own neighbourhood's scale."""
    norms = (points**2).sum(axis=1)
    squared = np.maximum(norms[:, None] + norms - 2 * points @ points.T, 0)
    last = min(_NEIGHBOURS, len(points) - 1)
    reach = np.partition(squared, last)[:, last] + 1e-12
    ties = np.exp(-squared / np.sqrt(reach[:, None] * reach)) * (squared <= reach[:, None])
    ties += ties.T
    return ties + _BACKGROUND * np.median(ties.sum(axis=1)) / len(points)


def spectral_labels(points: np.ndarray, clusters: int) -> np.ndarray:
    """A cluster for each point, numbered from the largest."""
    ties, clusters = _similarities(points), min(clusters, len(points))
    scales = ties.sum(axis=1) ** -0.5
    ties *= scales * scales[:, None]
    # scipy could find just these few, but it holds the GIL, and would stop a server for seconds.
    embedding = np.linalg.eigh(ties)[1][:, -clusters:]
    # Damle, Minden and Ying's assignment: unlike k-means it needs no starting guess.
    anchors = qr(embedding.T, mode="r", pivoting=True)[1][:clusters]
    left, _, right = np.linalg.svd(embedding[anchors].T)
    labels = np.abs(embedding @ left @ right).argmax(axis=1)
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def map_coordinates(points: np.ndarray) -> np.ndarray:
    """(n, 2): the places of the points on their two principal axes."""
    return points @ np.linalg.eigh(points.T @ points)[1][:, :-3:-1]


def cluster_points(
    points: list[Point],
    vectors: np.ndarray,
    metric: str,
    clusters: int,
    bits: int,
    rng: np.random.Generator,
) -> ClustersResult:
    """Cluster by euclidean distance; under cosine, by that of the normalised vectors."""
    if not points:
        return ClustersResult([], [])
    wide = vectors.astype(float)
    if metric == "cosine":
        wide /= np.linalg.norm(wide, axis=1, keepdims=True)
    small = compressed(wide, bits, rng)
    labels = spectral_labels(small, clusters)
    placed = zip(points, labels.tolist(), map_coordinates(small).tolist(), strict=True)
    return ClustersResult(
        [
            ClusteredPoint(each.id, label, x, y, each.metadata, each.vector)
            for each, label, (x, y) in placed
        ],
        np.bincount(labels).tolist(),
    )
