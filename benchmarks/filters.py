"""Filtered search. Each point has a random tag from 0 to 99, and a filter passes the lowest few."""

from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import Contender, one_core, race, recall_against
from benchmarks.ours import Orthoplex
from benchmarks.peers import Faiss, graph_sweep

PERCENTS = (1, 10, 50)


class FaissHnsw(Faiss):
    library = "faiss HNSW"
    passing: np.ndarray  # a bitmap

    def sweeps(self, k: int) -> list[list[Any]]:
        return graph_sweep(k, self.data)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        selector = faiss.IDSelectorBitmap(len(self.passing), faiss.swig_ptr(self.passing))
        parameters = faiss.SearchParametersHNSW(efSearch=setting, sel=selector)
        return self.index.search(self.prepared(queries), k, params=parameters)[1]


def run(name: str, out: Path) -> None:
    data = datasets.load(name)
    tags = np.random.default_rng(0).integers(100, size=len(data.points))
    ours, theirs = (
        Orthoplex(data, metadata=[{"tag": tag} for tag in tags.tolist()]),
        FaissHnsw(data, "HNSW32"),
    )
    rows = []
    with one_core():
        ours.open()
        theirs.open()
        for percent in PERCENTS:
            passing = np.flatnonzero(tags < percent)
            truth = passing[
                datasets.exact_neighbours(data.points[passing], data.queries, data.metric, data.k)
            ]
            theirs.passing = np.packbits(tags < percent, bitorder="little")
            filtered = [
                each | {"filter": {"tag": {"$lt": percent}}} for each in ours.sweeps(data.k)[0]
            ]
            contenders = [
                Contender(
                    each.library,
                    each.variant,
                    sweeps,
                    partial(each.search, data.queries, data.k),
                    recall_against(truth),
                )
                for each, sweeps in ((ours, [filtered]), (theirs, theirs.sweeps(data.k)))
            ]
            for each in contenders:
                each.sweep(0.95)
            speeds = race(contenders, 0.95, len(data.queries))
            rows.append(
                [f"{percent}%", *(speeds.get(each.library, {}).get("qps") for each in contenders)]
            )
    ours.close()
    header = ["queries a second at recall 0.95", ours.library, theirs.library]
    report.publish(out, f"{data.name}-filters", rows, report.table(header, rows))
