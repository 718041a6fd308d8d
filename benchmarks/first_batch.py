"""The recall of the first batch after opening, before any audit, for queries of awkward kinds."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import datasets, report
from benchmarks.datasets import Dataset, exact_neighbours, unit
from benchmarks.measure import recall_against
from benchmarks.ours import Orthoplex

ASKED = (0.9, 0.95, 0.99)
Case = tuple[str, Dataset, int]  # its name, its points and queries, and k


def _with(data: Dataset, points: np.ndarray, queries: np.ndarray, metric: str) -> Dataset:
    points, queries = points.astype(np.float32), queries.astype(np.float32)
    truth = exact_neighbours(points, queries, metric, data.k)
    return replace(data, metric=metric, points=points, queries=queries, truth=truth)


def _cases(data: Dataset) -> Iterator[list[Case]]:
    """In groups that share their points."""
    rng, short = np.random.default_rng(0), datasets.with_short_queries(data)
    yield [("held-out passages", data, 10), ("short queries", short, 10)]

    longer = data.points * rng.lognormal(0, 0.3, (len(data.points), 1))
    yield [
        ("dot, unequal norms", _with(data, longer, data.queries, "dot"), 10),
        ("dot, unequal norms, short queries", _with(data, longer, short.queries, "dot"), 10),
    ]

    ours, theirs = unit(rng.standard_normal((2, data.dim)))
    noise = unit(rng.standard_normal(data.queries.shape))
    queries = 0.6 * data.queries + 0.8 * noise + theirs
    yield [("another modality", _with(data, data.points + ours, queries, "cosine"), 10)]

    for copies, spread in ((2, 1e-6), (2, 1e-2), (12, 1e-6), (12, 1e-2)):
        points = np.tile(data.points[::copies], (copies, 1))
        points = _with(data, points + rng.normal(0, spread, points.shape), data.queries, "cosine")
        yield [(f"{copies} copies, noise {spread:g}", points, k) for k in (1, 10)]


def run(name: str, out: Path) -> None:
    rows = []
    for cases in _cases(datasets.load(name)):
        ours = Orthoplex(cases[0][1])
        ours.open()
        for label, data, k in cases:
            delivered = []
            for asked in ASKED:
                found = ours.search(data.queries, k, {"recall": asked})
                delivered.append(recall_against(data.truth[:, :k])(found))
                assert ours.index.quality().effort == 1, "the audit has come too soon"
                ours.close()
                ours.load(ours.path)
            rows.append([label, k, *delivered])
        ours.close()
    header = [name, "k", *(f"delivered for {each}" for each in ASKED)]
    report.publish(out, f"{name}-first-batch", rows, report.table(header, rows))
