"""A k-NN search for one query, with as little Python around the kernel as can be.

The search leaves the interpreter's caches cold, so each call into numpy then costs microseconds.
Here the results go to buffers that a thread keeps, and are read through memoryviews.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from orthoplex_index.points.ids import IdList, join_ids
from orthoplex_index.points.vectors import Vectors
from orthoplex_index.schema.arguments import MAX_ID_BYTES
from orthoplex_index.search.exact.scan import scan_each
from orthoplex_index.search.knn.inputs import EXACT, NO_HIDDEN_ROWS, QUERY_STATS, Batch, Search
from orthoplex_index.search.knn.kernel import search_batch
from orthoplex_index.search.scratch import Scratch
from orthoplex_index.simd import FixedSignature, as_row, by_reference, kernel

MAX_K = 128


class Answer(NamedTuple):
    """`rows` is a view that the thread's next search overwrites."""

    ids: list[str]
    distances: Sequence[float]
    rows: memoryview
    probes: int
    candidates: int


class _Buffers(NamedTuple):
    hidden: np.ndarray  # NO_HIDDEN_ROWS
    distances: np.ndarray  # (MAX_K,) float64
    rows: np.ndarray  # (MAX_K,) int32
    stats: np.ndarray  # (1,) QUERY_STATS
    text: np.ndarray  # uint8: the ids, each followed by a NUL


_Views = tuple[_Buffers, memoryview, memoryview, memoryview, memoryview]


class _PerThread(threading.local):
    views: _Views | None = None


_mine = _PerThread()


@kernel
def _search(search: Search, scratch: Scratch, ids: IdList, out: _Buffers, query: np.ndarray) -> int:
    distances, rows = as_row(out.distances[: search.k]), as_row(out.rows[: search.k])
    batch = Batch(as_row(query), out.hidden, distances, rows, out.stats)
    if search_batch(search, scratch, batch):
        return 0
    return join_ids(ids.data, ids.bounds, rows[0], 0, out.text)


@kernel
def _scan(
    vectors: Vectors, among: np.ndarray, ids: IdList, out: _Buffers, query: np.ndarray, k: int
) -> int:
    distances, rows = as_row(out.distances[:k]), as_row(out.rows[:k])
    scan_each(vectors, among, as_row(query), distances, rows)
    out.stats[0].probes, out.stats[0].candidates = EXACT, len(among)
    return join_ids(ids.data, ids.bounds, rows[0], 0, out.text)


_fixed_search, _fixed_scan = FixedSignature(_search), FixedSignature(_scan)


def _new_views() -> _Views:
    distances, rows, stats = np.empty(MAX_K), np.empty(MAX_K, np.int32), np.empty(1, QUERY_STATS)
    text = np.empty(MAX_K * (MAX_ID_BYTES + 1), np.uint8)
    buffers = by_reference(_Buffers(NO_HIDDEN_ROWS, distances, rows, stats, text))
    _mine.views = buffers, distances.data, rows.data, stats.view(np.int64).data, text.data
    return _mine.views


def search_singly(
    search: Search, scratch: Scratch, ids: IdList, query: np.ndarray
) -> Answer | None:
    """`query` is (width,) float32, and k at most MAX_K. None if it needs the general path."""
    views = _mine.views or _new_views()
    return _answer(views, _fixed_search(search, scratch, ids, views[0], query), search.k)


def scan_singly(
    vectors: Vectors, among: np.ndarray, ids: IdList, query: np.ndarray, k: int
) -> Answer | None:
    """The same by an exact scan of at least k rows."""
    views = _mine.views or _new_views()
    return _answer(views, _fixed_scan(vectors, among, ids, views[0], query, k), k)


def _answer(views: _Views, size: int, k: int) -> Answer | None:
    _, distances, rows, stats, text = views
    found = str(text[: size - 1], "utf-8").split("\0") if size else []
    if len(found) != k:  # it asked for another try, or an id holds a NUL
        return None
    return Answer(found, distances[:k].tolist(), rows[:k], stats[0], stats[1])
