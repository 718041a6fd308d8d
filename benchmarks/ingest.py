"""How the cost of inserting grows with a collection, and what reopening one costs."""

import shutil
import time
from pathlib import Path

from benchmarks import datasets, report
from benchmarks.measure import one_core, timed
from benchmarks.ours import Orthoplex
from benchmarks.sources import cache_folder
from orthoplex_index import Database

BATCH = 1000
SIZES = (100_000, 1_000_000)


def _stream(data: datasets.Dataset, count: int) -> list[float]:
    """Microseconds a point: of the last 50,000 upserts, and of everything until all is indexed."""
    folder = cache_folder("scratch") / "ingest"
    shutil.rmtree(folder, ignore_errors=True)
    with Database(folder, threads=1) as db:
        docs = db.create_collection("bench", data.dim, data.metric)
        started, laps = time.perf_counter(), []
        for start in range(0, count, BATCH):
            docs.upsert(range(start, start + BATCH), data.points[start : start + BATCH])
            laps.append(time.perf_counter())
        while docs.info().indexed < count:
            time.sleep(0.01)
        whole = time.perf_counter() - started
    shutil.rmtree(folder)
    return [(laps[-1] - laps[-1 - 50_000 // BATCH]) / 50_000 * 1e6, whole / count * 1e6]


def run(out: Path) -> None:
    data = datasets.load("planted")
    ours = Orthoplex(data)
    with one_core():
        ours.open()
        reopenings = []
        for _ in range(3):
            ours.close()
            reopenings.append(
                timed(lambda: (ours.load(ours.path), ours.index.query(data.queries[0], probes=64)))[
                    0
                ]
            )
        ours.close()
        streams = [[count, *_stream(data, count)] for count in SIZES]
    reopening = [ours.build_seconds, sorted(reopenings)[1]]
    report.publish(
        out,
        "ingest",
        {"streams": streams, "build and reopen": reopening},
        report.table(
            ["points", "µs a point, last 50,000 upserts", "µs a point, until indexed"], streams
        ),
        report.table(["seconds to build 1M × 128", "to reopen and answer a query"], [reopening]),
    )
