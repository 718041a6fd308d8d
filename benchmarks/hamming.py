"""A million binary codes: the signs of synthetic clustered embeddings."""

from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import Contender, one_core, race
from benchmarks.ours import Orthoplex
from benchmarks.peers import Peer, graph_sweep

COUNT, BITS, K = 1_000_000, 256, 10


class FaissBinary(Peer):
    def __init__(self, data: datasets.Dataset, library: str, factory: str) -> None:
        super().__init__(data, factory)
        self.library = library

    def build(self) -> None:
        self.index = faiss.index_binary_factory(BITS, self.variant)
        self.index.add(np.packbits(self.data.points, axis=1))

    def save(self, path: Path) -> None:
        faiss.write_index_binary(self.index, str(path))

    def load(self, path: Path) -> None:
        self.index = faiss.read_index_binary(str(path))

    def sweeps(self, k: int) -> list[list[Any]]:
        return [[None]] if self.variant == "BFlat" else graph_sweep(k, self.data)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        if setting is not None:
            self.index.hnsw.efSearch = setting
        return self.index.search(np.packbits(queries, axis=1), k)[1]


def run(out: Path) -> None:
    points, queries = (part > 0 for part in datasets.clustered(COUNT, BITS))
    queries, spare = np.split(queries, 2)
    data = datasets.Dataset("codes", "hamming", K, points, queries, np.empty(0), spare)
    flat = FaissBinary(data, "faiss binary flat", "BFlat")
    engines = [Orthoplex(data), flat, FaissBinary(data, "faiss binary HNSW", "BHNSW16")]

    def distances(rows: Any) -> np.ndarray:
        return (points[np.asarray(rows).astype(int)] != queries[:, None]).sum(axis=2)

    with one_core():
        for each in engines:
            each.open()
        kth = distances(flat.search(queries, K, None))[:, -1:]

        def recall(rows: np.ndarray) -> float:
            """Distances tie often, and any of the tied is right."""
            return float(np.mean(distances(rows) <= kth))

        contenders = [
            Contender(
                each.library, each.variant, each.sweeps(K), partial(each.search, queries, K), recall
            )
            for each in engines
        ]
        for each in contenders:
            each.sweep(0.96)
        speeds = race(contenders, 0.95, len(queries))
    engines[0].close()
    rows = [
        [each.library, speeds.get(each.library, {}).get("qps"), each.build_seconds]
        for each in engines
    ]
    report.publish(
        out,
        "hamming",
        speeds,
        report.table(["", "queries a second at recall 0.95", "build seconds"], rows),
    )
