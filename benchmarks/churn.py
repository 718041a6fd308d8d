"""Speed and recall while points are replaced and deleted, with no call to `optimize`."""

import shutil
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import recall_against, timed
from benchmarks.sources import cache_folder
from orthoplex_index import Collection, Database

BATCH = 200
POINTS_A_SECOND = 2000
CHECKS = 6  # during each replacement of every point


def _check(docs: Collection, data: datasets.Dataset, stored: np.ndarray) -> tuple[float, float]:
    """Microseconds a query, and recall, with 0.95 asked. Ids are rows of `stored`."""
    search = partial(docs.query_batch, data.queries, data.k, include=[], threads=1)
    runs = [timed(search) for _ in range(3)]
    truth = datasets.exact_neighbours(stored, data.queries, data.metric, data.k)
    seconds = float(np.median([each for each, _ in runs]))
    return seconds / len(data.queries) * 1e6, recall_against(truth)(runs[0][1].ids)


def _when_idle(docs: Collection) -> None:
    """Until this process, and so its maintenance, has rested for a second."""
    while True:
        before = time.process_time()
        time.sleep(1)
        if time.process_time() - before < 0.1 and docs.info().indexed:
            return


def run(name: str, out: Path) -> None:
    """The collection holds half of a data set, and each replacement brings the other half."""
    data, folder = datasets.load(name), cache_folder("scratch") / "churn"
    shutil.rmtree(folder, ignore_errors=True)
    order = np.random.default_rng(0).permutation(len(data.points) // 2 * 2)
    halves = data.points[order].reshape(2, -1, data.dim)
    stored, count = halves[0].copy(), len(halves[0])
    with Database(folder) as db:
        docs = db.create_collection("bench", data.dim, data.metric)
        docs.upsert(range(count), stored)
        _when_idle(docs)
        rows, during = [["fresh", *_check(docs, data, stored)]], []
        for new in (halves[1], halves[0]):
            for part in np.array_split(np.arange(count), CHECKS):
                for ids in np.array_split(part, len(part) // BATCH):
                    seconds, _ = timed(partial(docs.upsert, ids, new[ids]))
                    time.sleep(max(len(ids) / POINTS_A_SECOND - seconds, 0))
                stored[part] = new[part]
                during.append(_check(docs, data, stored))
        times, found = np.transpose(during)
        rows += [
            ["during the upserts, median", np.median(times), np.median(found)],
            ["during the upserts, worst", times.max(), found.min()],
        ]
        _when_idle(docs)
        rows.append(["every point replaced twice", *_check(docs, data, stored)])
        docs.delete(range(count // 2, count))
        rows.append(["half deleted, at once", *_check(docs, data, stored[: count // 2])])
        _when_idle(docs)
        rows.append(["half deleted, once idle", *_check(docs, data, stored[: count // 2])])
    shutil.rmtree(folder)
    header = [f"{name}, {count:,} points", "µs a query", "recall"]
    report.publish(out, f"{name}-churn", rows, report.table(header, rows))
