"""Orthoplex, with default settings and through its public API, in the shape of a peer."""

import json
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.datasets import Dataset
from benchmarks.peers import Peer
from orthoplex_index import Database
from orthoplex_index.warm_up import warm_up

RECALLS = (
    0.6,
    0.75,
    0.85,
    0.9,
    0.92,
    0.94,
    0.95,
    0.96,
    0.97,
    0.98,
    0.985,
    0.99,
    0.994,
    0.997,
    0.999,
)
PROBES = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 2048)


class Orthoplex(Peer):
    library = "Orthoplex"

    def __init__(
        self, data: Dataset, index: dict[str, Any] | None = None, metadata: Any = None
    ) -> None:
        super().__init__(data, json.dumps(index) if index else "default")
        self._settings, self._metadata = index, metadata
        self.threads = 1

    def open(self, rebuild: bool = True) -> None:
        """Never from the cache: it is the code under test."""
        warm_up()
        shutil.rmtree(self.path, ignore_errors=True)
        started = time.perf_counter()
        self.build()
        self.build_seconds = time.perf_counter() - started
        self.database.close()
        self.load(self.path)

    def build(self) -> None:
        data = self.data
        self.database = Database(self.path, threads=1)
        docs = self.database.create_collection("bench", data.dim, data.metric, index=self._settings)
        docs.upsert(range(len(data.points)), data.points, self._metadata)
        docs.optimize()

    def save(self, path: Path) -> None:
        """Every write was on disk when it returned."""

    def load(self, path: Path) -> None:
        self.database = Database(path, threads=2)
        self.index = self.database.collection("bench")

    def close(self) -> None:
        self.database.close()

    def sweeps(self, k: int) -> list[list[Any]]:
        # A planted query has a far closer neighbour than any stored point has, so a recall that
        # was calibrated on stored points says nothing about it.
        if self.data.name == "planted":
            return [[{"probes": probes} for probes in PROBES]]
        return [[{"recall": recall} for recall in RECALLS]]

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        return self.index.query_batch(queries, k, threads=self.threads, include=[], **setting).ids

    def search_singly(self, queries: np.ndarray, k: int, setting: Any) -> Any:
        query = self.index.query
        return [[hit.id for hit in query(each, k, **setting).hits] for each in queries]


class PureLsh(Orthoplex):
    library = "Orthoplex, no links"

    def __init__(self, data: Dataset, index: dict[str, Any] | None = None) -> None:
        super().__init__(data, (index or {}) | {"links": 0})
