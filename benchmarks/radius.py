"""`range` and `near` on real data, beside exact searches, at radii that suit the data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from benchmarks import datasets, report
from benchmarks.datasets import Dataset
from benchmarks.measure import in_turns, one_core
from benchmarks.ours import Orthoplex

PERCENTILES = (10, 50, 90)
_SINGLES, _FAISS_QUERIES = 300, 12
_TILE = 2048


def nearest_distances(data: Dataset) -> np.ndarray:
    nearest, queries = data.points[data.truth[:, 0]].astype(float), data.queries.astype(float)
    if data.metric == "cosine":
        return 1 - np.vecdot(datasets.unit(nearest), datasets.unit(queries), dtype=float)
    return np.linalg.norm(nearest - queries, axis=1)


class ExactSearch:
    """By faiss for one query, and by tiles of a BLAS product for many."""

    def __init__(self, data: Dataset) -> None:
        self._is_cosine = data.metric == "cosine"
        prepared = datasets.unit if self._is_cosine else np.asarray
        self._points, self._queries = prepared(data.points), prepared(data.queries)
        self._halved_squares = np.vecdot(self._points, self._points) / 2
        faiss.omp_set_num_threads(1)
        self._flat = (faiss.IndexFlatIP if self._is_cosine else faiss.IndexFlatL2)(data.dim)
        self._flat.add(self._points)

    def singly(self, radius: float) -> list[Any]:
        limit = 1 - radius if self._is_cosine else radius**2
        return [
            self._flat.range_search(each[None], limit) for each in self._queries[:_FAISS_QUERIES]
        ]

    def counts(self, radius: float) -> np.ndarray:
        """Of the points within the radius of each query."""
        queries, counts = self._queries, np.zeros(len(self._queries), int)
        least = np.float32(1 - radius)
        if not self._is_cosine:
            least = (np.vecdot(queries, queries) - np.float32(radius**2)) / 2
        products = np.empty((_TILE, len(queries)), np.float32)
        for start in range(0, len(self._points), _TILE):
            some = self._points[start : start + _TILE]
            tile = np.matmul(some, queries.T, out=products[: len(some)])
            if not self._is_cosine:
                tile -= self._halved_squares[start : start + _TILE, None]
            counts += np.bincount(np.flatnonzero(tile >= least) % len(queries), None, len(queries))
        return counts


def _each(search: Callable[..., Any], queries: np.ndarray, *arguments: Any, **options: Any) -> Any:
    return lambda: [None for query in queries if search(query, *arguments, **options)]


def _at_radius(ours: Orthoplex, exact: ExactSearch, radius: float) -> dict[str, float]:
    docs, queries = ours.index, ours.data.queries
    has_hit = nearest_distances(ours.data) <= radius
    with_hit, without = queries[has_hit][:_SINGLES], queries[~has_hit][:_SINGLES]
    batch = partial(docs.range_batch, queries, radius, threads=1)
    seconds = in_turns(
        {
            "faiss": (partial(exact.singly, radius), _FAISS_QUERIES),
            "range": (_each(docs.range, queries[:_SINGLES], radius), _SINGLES),
            "no hit": (_each(docs.near, without, radius, c=1), len(without)),
            "hit": (_each(docs.near, with_hit, radius), len(with_hit)),
            "k-NN": (_each(docs.query, with_hit), len(with_hit)),
            "BLAS": (partial(exact.counts, radius), len(queries)),
            "range_batch": (batch, len(queries)),
            "near_batch": (partial(docs.near_batch, queries, radius, c=1, threads=1), len(queries)),
            "1e-9": (_each(docs.range, queries[:50], radius, failure_probability=1e-9), 50),
            "0.01": (_each(docs.range, queries[:50], radius), 50),
        }
    )
    results = batch().results
    near = docs.near_batch(with_hit, radius).results
    nearest = ours.data.truth[has_hit, 0][:_SINGLES]
    return {
        "radius": radius,
        "range, µs": seconds["range"] * 1e6,
        "range × faiss": seconds["faiss"] / seconds["range"],
        "near, no hit × faiss": seconds["faiss"] / seconds["no hit"],
        "range_batch × BLAS": seconds["BLAS"] / seconds["range_batch"],
        "near_batch × BLAS": seconds["BLAS"] / seconds["near_batch"],
        "near, a hit ÷ k-NN": seconds["hit"] / seconds["k-NN"],
        "the hit is the nearest": np.mean([int(each.hit.id) for each in near] == nearest),
        "δ = 1e-9 ÷ 0.01": seconds["1e-9"] / seconds["0.01"],
        "candidates": np.mean([each.stats.candidates for each in results]),
        "missed, %": 100
        - 100 * sum(len(each.hits) for each in results) / exact.counts(radius).clip(max=1000).sum(),
    }


def run(name: str, out: Path) -> None:
    data = datasets.load(name)
    ours, exact = Orthoplex(data), ExactSearch(data)
    with one_core():
        ours.open()
        radii = np.percentile(nearest_distances(data), PERCENTILES).tolist()
        results = [_at_radius(ours, exact, radius) for radius in radii]
    ours.close()
    rows = [[at, *each.values()] for at, each in zip(PERCENTILES, results, strict=True)]
    report.publish(
        out, f"{data.name}-radius", results, report.table(["percentile", *results[0]], rows)
    )
