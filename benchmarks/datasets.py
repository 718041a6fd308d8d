"""The benchmark's data sets, each with held-out queries and their exact neighbours."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from xxhash import xxh3_64_hexdigest

from benchmarks import sources

QUERIES = 1000
TRUTH_DEPTH = 100
PLANTED_DISTANCE = np.sqrt(2) / 2
HDF5_METRICS = {"angular": "cosine", "euclidean": "euclidean", "dot": "dot", "ip": "dot"}

Split = tuple[np.ndarray, np.ndarray]  # stored points; 2 × QUERIES queries
Embed = Callable[[list[str]], np.ndarray]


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


_MINILM = partial(sources.embed_with_transformer, "sentence-transformers/all-MiniLM-L6-v2", "")
_E5 = partial(sources.embed_with_transformer, "intfloat/e5-small-v2", bfloat16=True)

# How each text set embeds its passages, and its short queries.
TEXT_MODELS: dict[str, tuple[Embed, Embed]] = {
    "wordnet-minilm": (_MINILM, _MINILM),
    "wordnet-static": (sources.embed_with_wordllama, sources.embed_with_wordllama),
    "wordnet-e5": (partial(_E5, "passage: "), partial(_E5, "query: ")),
}


def wordnet(name: str) -> Split:
    return hold_out(TEXT_MODELS[name][0](sources.wordnet_definitions()))


RECIPES: dict[str, tuple[str, int, Callable[[], Split]]] = {
    "fashion": ("euclidean", 10, fashion),
    "glove": ("cosine", 10, lambda: hold_out(sources.glove_vectors())),
    **{name: ("cosine", 10, partial(wordnet, name)) for name in TEXT_MODELS},
    "planted": ("euclidean", 1, planted),
    "clustered-8": ("euclidean", 10, lambda: clustered(200_000, 8)),
    "clustered-1536": ("cosine", 10, lambda: clustered(200_000, 1536)),
    "clustered-5m": ("cosine", 10, lambda: clustered(5_000_000, 96)),
}


def _cached(name: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    path = sources.cache_folder("data") / f"{name}.npz"
    if not path.exists():
        unfinished = path.with_suffix(".partial.npz")
        np.savez(unfinished, **make())
        unfinished.rename(path)
    with np.load(path) as saved:
        return dict(saved)


def _with_truth(points: np.ndarray, queries: np.ndarray, metric: str) -> dict[str, np.ndarray]:
    truth = exact_neighbours(points, queries[:QUERIES], metric, TRUTH_DEPTH)
    return {"queries": queries, "truth": truth}


def load(name: str) -> Dataset:
    """A named data set, prepared on first use, or an ann-benchmarks HDF5 file."""
    if name not in RECIPES:
        return read_hdf5(Path(name))
    metric, k, recipe = RECIPES[name]

    def make() -> dict[str, np.ndarray]:
        points, queries = recipe()
        return {"points": points, **_with_truth(points, queries, metric)}

    saved = _cached(name, make)
    reported, spare = np.split(saved["queries"], [QUERIES])
    return Dataset(name, metric, k, saved["points"], reported, saved["truth"], spare)


def with_short_queries(data: Dataset) -> Dataset:
    """A text set's points, with queries of two to five words from other text."""

    def make() -> dict[str, np.ndarray]:
        queries = TEXT_MODELS[data.name][1](sources.short_phrases(2 * QUERIES))
        return _with_truth(data.points, queries, data.metric)

    saved = _cached(f"{data.name}-short", make)
    reported, spare = np.split(saved["queries"], [QUERIES])
    return replace(data, queries=reported, truth=saved["truth"], spare_queries=spare)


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
