"""`near` on planted data: its speed and its misses."""

from pathlib import Path

import faiss
import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import one_core, timed
from benchmarks.ours import Orthoplex

RADIUS, C, DELTA = 0.71, 1.2, 0.01
_EXACT_QUERIES = 40


def _measure(ours: Orthoplex, queries: np.ndarray) -> dict[str, float]:
    def ask() -> list:
        return [ours.index.near(each, RADIUS, c=C, failure_probability=DELTA) for each in queries]

    ask()
    seconds, found = timed(ask)
    return {
        "µs": seconds / len(queries) * 1e6,
        "found": float(np.mean([each.hit is not None for each in found])),
        "failure bound": max(each.failure_bound for each in found),
        "probes": float(np.mean([each.stats.probes for each in found])),
        "candidates": float(np.mean([each.stats.candidates for each in found])),
        "most candidates": max(each.stats.candidates for each in found),
    }


def _exact_microseconds(points: np.ndarray, queries: np.ndarray) -> float:
    flat = faiss.IndexFlatL2(points.shape[1])
    flat.add(points)
    return timed(lambda: [flat.search(each[None], 1) for each in queries])[0] / len(queries) * 1e6


def run(out: Path) -> None:
    absent = datasets.unit(np.random.default_rng(1).standard_normal((1000, 128)))
    data = datasets.load("planted")
    ours = Orthoplex(data)
    with one_core():
        ours.open()
        results = {"planted": _measure(ours, data.queries), "absent": _measure(ours, absent)}
        exact = _exact_microseconds(data.points, data.queries[:_EXACT_QUERIES])
    ours.close()
    rows = [[name, *(each[name] for each in results.values())] for name in results["planted"]]
    rows.append(["× faiss's exact search", *(exact / each["µs"] for each in results.values())])
    report.publish(out, "near", results, report.table(["", *results], rows))
