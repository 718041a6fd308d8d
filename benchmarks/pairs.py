"""`pairs` on all cores, beside an exact matrix product and a k-NN search for every point."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import timed
from benchmarks.ours import Orthoplex
from benchmarks.peers import Hnswlib

RADIUS = 0.1
_TILE = 2048
_NEIGHBOURS, _BREADTH = 10, 40


def _keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unique(np.minimum(first, second) << 32 | np.maximum(first, second))


def _by_products(points: np.ndarray) -> np.ndarray:
    """Only the tiles on and above the diagonal are computed."""
    found, products = [], np.empty(_TILE * _TILE, np.float32)
    for top in range(0, len(points), _TILE):
        for left in range(top, len(points), _TILE):
            one, other = points[top : top + _TILE], points[left : left + _TILE]
            tile = products[: len(one) * len(other)].reshape(len(one), -1)
            np.matmul(one, other.T, out=tile)
            rows, columns = np.divmod(np.flatnonzero(tile >= 1 - RADIUS), len(other))
            found.append(np.stack([rows + top, columns + left])[:, rows + top < columns + left])
    return _keys(*np.hstack(found))


def _by_neighbours(graph: Hnswlib, points: np.ndarray) -> np.ndarray:
    graph.index.set_ef(_BREADTH)
    rows, distances = graph.index.knn_query(points, _NEIGHBOURS + 1)
    own = np.broadcast_to(np.arange(len(points))[:, None], rows.shape)
    is_pair = (distances <= RADIUS) & (rows != own)
    return _keys(own[is_pair], rows[is_pair].astype(np.int64))


def run(name: str, out: Path) -> None:
    data = datasets.load(name)
    ours, graph, points = Orthoplex(data), Hnswlib(data, 16), datasets.unit(data.points)
    ours.open()
    graph.open()
    before, found = timed(partial(ours.index.pairs, RADIUS))
    exact_seconds, exact = timed(partial(_by_products, points))
    after, _ = timed(partial(ours.index.pairs, RADIUS))
    graph_seconds, by_graph = timed(partial(_by_neighbours, graph, points))
    ours.close()
    rows = [
        [label, seconds, exact_seconds / seconds, len(keys), 100 * np.isin(exact, keys).mean()]
        for label, seconds, keys in (
            ("exact product", exact_seconds, exact),
            ("Orthoplex", (before + after) / 2, _keys(*found.ids.astype(np.int64).T)),
            ("hnswlib, already built", graph_seconds, by_graph),
        )
    ]
    header = [f"{data.name}, within {RADIUS}", "seconds", "× exact", "pairs", "% of the true pairs"]
    report.publish(out, f"{data.name}-pairs", rows, report.table(header, rows))
