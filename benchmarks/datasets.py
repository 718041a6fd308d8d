"""The benchmark's data sets, each with held-out queries and their exact neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from xxhash import xxh3_64_hexdigest

from benchmarks import sources

QUERIES = 1000
TRUTH_DEPTH = 100
PLANTED_DISTANCE = np.sqrt(2) / 2
HDF5_METRICS = {"angular": "cosine", "euclidean": "euclidean", "dot": "dot", "ip": "dot"}

Split = tuple[np.ndarray, np.ndarray]  # stored points; 2 × QUERIES queries


@dataclass(frozen=True)
class Dataset:
    name: str
    metric: str
    k: int
    points: np.ndarray  # (n, dim) float32
    queries: np.ndarray  # (QUERIES, dim); the only ones that are reported
    truth: np.ndarray  # (QUERIES, TRUTH_DEPTH) rows of `points`, nearest first
    spare_queries: np.ndarray  # for development, so that nothing is tuned on `queries`

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])


def unit(vectors: np.ndarray) -> np.ndarray:
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def exact_neighbours(points: np.ndarray, queries: np.ndarray, metric: str, k: int) -> np.ndarray:
    """Rows of the k nearest points, by float64 brute force."""
    queries = queries.astype(np.float64)
    rows, scores = [], []
    for start in range(0, len(points), 50_000):
        block = points[start : start + 50_000].astype(np.float64)
        score = -(queries @ block.T)
        if metric == "cosine":
            score /= np.linalg.norm(block, axis=1)
        elif metric == "euclidean":
            score += (block**2).sum(axis=1) / 2
        best = np.argpartition(score, min(k, len(block)) - 1, axis=1)[:, :k]
        rows.append(best + start)
        scores.append(np.take_along_axis(score, best, axis=1))
    order = np.argsort(np.hstack(scores), axis=1, kind="stable")[:, :k]
    return np.take_along_axis(np.hstack(rows), order, axis=1)


def hold_out(vectors: np.ndarray) -> Split:
    held = np.random.default_rng(0).choice(len(vectors), 2 * QUERIES, replace=False)
    return np.delete(vectors, held, axis=0), vectors[held]


def planted(count: int = 1_000_000, distance: float = PLANTED_DISTANCE) -> Split:
    """Random unit vectors, and queries at `distance` from one each (Andoni et al. 2015)."""
    rng = np.random.default_rng(0)
    points = unit(rng.standard_normal((count, 128), np.float32))
    anchors = points[rng.choice(count, 2 * QUERIES, replace=False)].astype(np.float64)
    away = rng.standard_normal(anchors.shape)
    away -= (away * anchors).sum(axis=1, keepdims=True) * anchors
    cosine = 1 - distance**2 / 2
    return points, unit(cosine * anchors + np.sqrt(1 - cosine**2) * unit(away))


def clustered(count: int, dim: int) -> Split:
    """Synthetic embeddings: topics of subtopics, in a space with a falling spectrum, plus noise."""
    rng, latent = np.random.default_rng(0), 64
    topics = rng.standard_normal((200, latent), np.float32)
    subtopics = topics[rng.integers(200, size=20_000)] + 0.8 * rng.standard_normal(
        (20_000, latent), np.float32
    )
    mixing = (
        rng.standard_normal((latent, dim)) * np.arange(1, latent + 1)[:, None] ** -0.4
    ).astype(np.float32)
    vectors = np.empty((count + 2 * QUERIES, dim), np.float32)
    for part in np.array_split(vectors, count // 50_000 + 1):
        around = subtopics[rng.integers(20_000, size=len(part))]
        part[:] = (around + 0.7 * rng.standard_normal(around.shape, np.float32)) @ mixing
        part += 0.5 * rng.standard_normal(part.shape, np.float32)
    return vectors[2 * QUERIES :], vectors[: 2 * QUERIES]


def fashion() -> Split:
    return sources.fashion_images("train"), sources.fashion_images("t10k")[: 2 * QUERIES]


def wordnet_minilm() -> Split:
    texts = [f"{word}: {gloss}" for word, gloss in sources.wordnet_entries()]
    return hold_out(sources.embed_with_minilm(texts))


RECIPES: dict[str, tuple[str, int, Callable[[], Split]]] = {
    "fashion": ("euclidean", 10, fashion),
    "glove": ("cosine", 10, lambda: hold_out(sources.glove_vectors())),
    "wordnet-minilm": ("cosine", 10, wordnet_minilm),
    "planted": ("euclidean", 1, planted),
    "clustered-1536": ("cosine", 10, lambda: clustered(200_000, 1536)),
    "clustered-5m": ("cosine", 10, lambda: clustered(5_000_000, 96)),
}


def load(name: str) -> Dataset:
    """A named data set, prepared on first use, or an ann-benchmarks HDF5 file."""
    if name not in RECIPES:
        return read_hdf5(Path(name))
    metric, k, make = RECIPES[name]
    path = sources.cache_folder("data") / f"{name}.npz"
    if not path.exists():
        points, queries = make()
        truth = exact_neighbours(points, queries[:QUERIES], metric, TRUTH_DEPTH)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, points=points, queries=queries, truth=truth)
        partial.rename(path)
    with np.load(path) as saved:
        reported, spare = np.split(saved["queries"], [QUERIES])
        return Dataset(name, metric, k, saved["points"], reported, saved["truth"], spare)


def read_hdf5(path: Path) -> Dataset:
    import h5py

    if not path.is_file():
        raise ValueError(f"{path} is neither an HDF5 file nor one of {', '.join(RECIPES)}")
    with h5py.File(path) as file:
        distance = file.attrs.get("distance")
        distance = distance.decode() if isinstance(distance, bytes) else distance
        if distance not in HDF5_METRICS:
            raise ValueError(f"{path}: distance {distance!r} is not one of {list(HDF5_METRICS)}")
        if missing := [part for part in ("train", "test", "neighbors") if part not in file]:
            raise ValueError(f"{path} has no {missing[0]!r} array")
        points = np.asarray(file["train"], np.float32)
        reported, spare = np.split(np.asarray(file["test"], np.float32), [QUERIES])
        truth = np.asarray(file["neighbors"][:QUERIES])
    name = f"{path.stem}-{xxh3_64_hexdigest(points.data)[:8]}"  # it keys the peers' cache
    return Dataset(name, HDF5_METRICS[distance], 10, points, reported, truth, spare)
