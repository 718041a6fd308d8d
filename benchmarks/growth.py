"""How the costs of building and of searching grow with the number of points."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import in_turns, timed
from benchmarks.sources import cache_folder
from orthoplex_index import Database
from orthoplex_index.warm_up import warm_up

SIZES = {"glove": (25_000, 100_000, 398_000), "clustered-5m": (100_000, 1_000_000, 5_000_000)}
NARROW, PAIRS_RADIUS = 0.03, 0.1  # cosine distances
_MOST_PAIRED = 1_000_000


def _measure(points: np.ndarray, queries: np.ndarray) -> dict[str, float | None]:
    folder = cache_folder("scratch") / "growth"
    shutil.rmtree(folder, ignore_errors=True)
    with Database(folder) as db:
        docs = db.create_collection("bench", points.shape[1], "cosine")
        build, info = timed(lambda: (docs.upsert(range(len(points)), points), docs.optimize())[1])
        seconds = in_turns(
            {
                "range": (lambda: [docs.range(each, NARROW) for each in queries], len(queries)),
                "k-NN": (partial(docs.query_batch, queries, threads=1), len(queries)),
            }
        )
        work = [each.stats for each in docs.range_batch(queries, NARROW).results]
        pairing, pairs = None, None
        if len(points) <= _MOST_PAIRED:
            pairing, pairs = timed(lambda: len(docs.pairs(PAIRS_RADIUS).distances))
    shutil.rmtree(folder)
    return {
        "points": len(points),
        "build, µs a point": build / len(points) * 1e6,
        "bytes a point": info.memory_bytes // len(points),
        "k-NN, µs": seconds["k-NN"] * 1e6,
        "range, µs": seconds["range"] * 1e6,
        "blocks read": np.mean([each.probes for each in work]),
        "candidates": np.mean([each.candidates for each in work]),
        "pairs, seconds": pairing,
        "pairs found": pairs,
    }


def run(name: str, out: Path) -> None:
    """The smaller collections are random samples of the largest. Builds and pairs use all cores."""
    points, queries = datasets.RECIPES[name][2]()
    order = np.random.default_rng(0).permutation(len(points))
    warm_up()
    results = [_measure(points[order[:size]], queries[: datasets.QUERIES]) for size in SIZES[name]]
    rows = [list(each.values()) for each in results]
    report.publish(out, f"{name}-growth", results, report.table(list(results[0]), rows))
