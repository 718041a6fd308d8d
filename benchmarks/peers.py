"""The libraries that Orthoplex is measured beside, each on one thread."""

import json
import time
from abc import ABC, abstractmethod
from itertools import product
from pathlib import Path
from typing import Any

import faiss
import glass
import hnswlib
import numpy as np
import rabitqlib
import scann

from benchmarks.datasets import Dataset, unit
from benchmarks.sources import cache_folder

GRAPH_BREADTHS = [round(10 * 1.25**step) for step in range(30)]


class Peer(ABC):
    """One build of a library's index, cached on disk with the seconds that it took."""

    library: str
    index: Any

    def __init__(self, data: Dataset, variant: str) -> None:
        self.data = data
        self.variant = variant
        self.build_seconds = 0.0

    @property
    def path(self) -> Path:
        return cache_folder("peers", self.data.name) / f"{self.library} {self.variant}.index"

    def open(self, rebuild: bool = False) -> None:
        path, timing = self.path, self.path.with_suffix(".json")
        if rebuild or not timing.exists():
            started = time.perf_counter()
            self.build()
            seconds = time.perf_counter() - started
            self.save(path)
            timing.write_text(json.dumps({"build_seconds": seconds}))
        self.load(path)
        self.build_seconds = json.loads(timing.read_text())["build_seconds"]

    @abstractmethod
    def build(self) -> None: ...

    @abstractmethod
    def save(self, path: Path) -> None: ...

    @abstractmethod
    def load(self, path: Path) -> None: ...

    @abstractmethod
    def sweeps(self, k: int) -> list[list[Any]]:
        """Lists of search settings, each in order of rising effort."""

    @abstractmethod
    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        """Row numbers, (len(queries), k)."""

    def prepared(self, vectors: np.ndarray) -> np.ndarray:
        return unit(vectors) if self.data.metric == "cosine" else vectors

    def search_singly(self, queries: np.ndarray, k: int, setting: Any) -> Any:
        return [self.search(query[None], k, setting)[0] for query in queries]


def is_narrow_cone(points: np.ndarray) -> bool:
    return bool(np.linalg.norm(unit(points[:: len(points) // 5000 + 1]).mean(axis=0)) > 0.7)


def graph_sweep(k: int, data: Dataset) -> list[list[Any]]:
    if data.name == "planted":  # graphs need a very wide search there, and each pass is long
        return [GRAPH_BREADTHS[10::2]]
    return [[max(k, 10), *(breadth for breadth in GRAPH_BREADTHS if breadth > max(k, 10))]]


def list_sweeps(k: int, lists: int) -> list[list[Any]]:
    """(lists probed, rows reranked for each hit), for an index that divides the points."""
    probes = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
    depths = {1: (4, 16), 10: (2, 4, 8, 16)}.get(k, (2, 4))
    return [list(product([p for p in probes if p <= lists], [d])) for d in depths]


class Hnswlib(Peer):
    library = "hnswlib"

    def __init__(self, data: Dataset, links: int) -> None:
        super().__init__(data, f"M={links}")
        self.links = links
        self.space = {"cosine": "cosine", "euclidean": "l2", "dot": "ip"}[data.metric]

    def build(self) -> None:
        self.index = hnswlib.Index(self.space, self.data.dim)
        self.index.init_index(len(self.data.points), M=self.links, ef_construction=200)
        self.index.add_items(self.data.points, num_threads=1)

    def save(self, path: Path) -> None:
        self.index.save_index(str(path))

    def load(self, path: Path) -> None:
        self.index = hnswlib.Index(self.space, self.data.dim)
        self.index.load_index(str(path))

    def sweeps(self, k: int) -> list[list[Any]]:
        return graph_sweep(k, self.data)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        self.index.set_ef(setting)
        return self.index.knn_query(queries, k, num_threads=1)[0]

    def search_singly(self, queries: np.ndarray, k: int, setting: Any) -> Any:
        self.index.set_ef(setting)
        return [self.index.knn_query(query, k, num_threads=1)[0][0] for query in queries]


class Faiss(Peer):
    """Any index that faiss's factory makes; the variant is its factory string."""

    def build(self) -> None:
        faiss.omp_set_num_threads(1)
        metric = faiss.METRIC_INNER_PRODUCT if self.data.metric == "dot" else faiss.METRIC_L2
        self.index = faiss.index_factory(self.data.dim, self.variant, metric)
        points = self.prepared(self.data.points)
        sample = np.random.default_rng(0).permutation(len(points))[:100_000]
        self.index.train(points[sample])
        self.index.add(points)

    def save(self, path: Path) -> None:
        faiss.write_index(self.index, str(path))

    def load(self, path: Path) -> None:
        faiss.omp_set_num_threads(1)
        self.index = faiss.read_index(str(path))


class FaissFastScan(Faiss):
    library = "faiss IVF-PQ"

    def __init__(self, data: Dataset, dims_per_code: int, residual: bool) -> None:
        self.lists = 1 << round(np.log2(2 * np.sqrt(len(data.points))))
        codes = next(m for m in range(data.dim // dims_per_code, 0, -1) if data.dim % m == 0)
        super().__init__(data, f"IVF{self.lists},PQ{codes}x4fs{'r' * residual},RFlat")

    def sweeps(self, k: int) -> list[list[Any]]:
        return list_sweeps(k, self.lists)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        faiss.extract_index_ivf(self.index).nprobe, self.index.k_factor = setting
        return self.index.search(self.prepared(queries), k)[1]


class SymphonyQg(Peer):
    library = "SymphonyQG"
    MIN_DIM = 64

    def __init__(self, data: Dataset, degree: int) -> None:
        super().__init__(data, f"degree={degree}")
        self.degree, self.centre = degree, None
        # Its cosine metric fails on points in a narrow cone. Centred, they have the same order.
        if data.metric == "cosine" and is_narrow_cone(data.points):
            self.centre = unit(data.points[:10_000]).mean(axis=0)

    def prepared(self, vectors: np.ndarray) -> np.ndarray:
        if self.centre is not None:
            vectors = unit(vectors) - self.centre
        missing = self.MIN_DIM - self.data.dim
        return np.pad(vectors, ((0, 0), (0, missing))) if missing > 0 else vectors

    def build(self) -> None:
        metric = {"cosine": "cosine", "euclidean": "l2", "dot": "ip"}[self.data.metric]
        points, metric = self.prepared(self.data.points), metric if self.centre is None else "l2"
        self.index = rabitqlib.SymqgIndex(
            points.shape[1], max_degree=self.degree, metric=metric, seed=0
        )
        self.index.add(points, num_threads=1)

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        self.index = rabitqlib.SymqgIndex.load(str(path))

    def sweeps(self, k: int) -> list[list[Any]]:
        return graph_sweep(k, self.data)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        return self.index.search(self.prepared(queries), k=k, ef_search=setting, num_threads=1)[0]


class Glass(Peer):
    """One graph serves every quantizer, as the codes are made on loading."""

    library = "Glass"

    def __init__(self, data: Dataset, quantizer: str) -> None:
        super().__init__(data, quantizer)
        self.metric = "L2" if data.metric == "euclidean" else "IP"

    @property
    def path(self) -> Path:
        return super().path.with_name("Glass R=32.index")

    def build(self) -> None:
        glass.set_num_threads(1)
        index = glass.Index("HNSW", self.metric, "SQ8U", R=32, L=200)
        self.index = index.build(self.prepared(self.data.points))

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path) -> None:
        glass.set_num_threads(1)
        graph, points = glass.Graph(str(path)), self.prepared(self.data.points)
        self.index = glass.Searcher(graph, points, self.metric, self.variant, "FP16")
        self.index.optimize(1)

    def sweeps(self, k: int) -> list[list[Any]]:
        return graph_sweep(k, self.data)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        self.index.set_ef(setting)
        return self.index.batch_search(self.prepared(queries), k, 1)[0]


class Scann(Peer):
    library = "ScaNN"

    def __init__(self, data: Dataset, dims_per_code: int) -> None:
        self.leaves, self.dims_per_code = round(2 * np.sqrt(len(data.points))), dims_per_code
        super().__init__(data, f"leaves={self.leaves},dims={dims_per_code}")

    def build(self) -> None:
        is_l2, points = self.data.metric == "euclidean", self.prepared(self.data.points)
        builder = scann.scann_ops_pybind.builder(
            points, 10, "squared_l2" if is_l2 else "dot_product"
        )
        builder.set_n_training_threads(1)
        builder.tree(
            self.leaves, 1, spherical=self.data.metric == "cosine", quantize_centroids=True
        )
        # Anisotropic quantization suits inner products of points around the origin.
        is_spread = not is_l2 and not is_narrow_cone(points)
        builder.score_ah(self.dims_per_code, 0.2 if is_spread else np.nan)
        self.index = builder.reorder(100).build()

    def save(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.index.serialize(str(path))

    def load(self, path: Path) -> None:
        self.index = scann.scann_ops_pybind.load_searcher(str(path))

    def sweeps(self, k: int) -> list[list[Any]]:
        return list_sweeps(k, self.leaves)

    def search(self, queries: np.ndarray, k: int, setting: Any) -> np.ndarray:
        leaves, depth = setting
        return self.index.search_batched(self.prepared(queries), k, depth * k, leaves)[0]


def peers_for(data: Dataset) -> list[Peer]:
    """Two builds of most libraries; one where the set is so large that a build takes very long."""
    peers: list[Peer] = [Hnswlib(data, 16), FaissFastScan(data, 2, False), SymphonyQg(data, 32)]
    peers += [Glass(data, "SQ8U"), Glass(data, "SQ4U"), Scann(data, 2)]
    if len(data.points) < 1_000_000:
        dims_per_code = 4 if data.dim >= 256 else 2
        peers += [
            Hnswlib(data, 32),
            FaissFastScan(data, dims_per_code, True),
            SymphonyQg(data, 64),
        ]
    return peers
