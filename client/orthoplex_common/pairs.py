"""The joining of the pages of `pairs` into one result."""

from collections.abc import Iterable

import numpy as np

from orthoplex_common.errors import InvalidRequestError
from orthoplex_common.results import PairsResult

MAX_PAIRS = 20_000_000  # 24 bytes each, and twice that while they are joined


class PairCollector:
    """n copies of a vector make n² / 2 pairs, so it refuses to grow until memory runs out."""

    def __init__(self, max_pairs: int) -> None:
        if isinstance(max_pairs, bool) or not hasattr(max_pairs, "__index__") or max_pairs < 0:
            raise InvalidRequestError("max_pairs must be an integer of at least 0")
        self._max_pairs, self._count, self._failure_bound = max_pairs, 0, 0.0
        self._ids, self._distances = [np.empty(0, object)], [np.empty(0)]
        self._strings: dict[str, str] = {}  # so that all the pairs of a point share one id

    def add(self, ids: list[str], distances: Iterable[float], failure_bound: float) -> None:
        """`ids` has the two of each pair in turn."""
        self._count += len(ids) // 2
        if self._count > self._max_pairs:
            raise InvalidRequestError(
                f"there are over {self._max_pairs:,} pairs; use a smaller radius, raise max_pairs, "
                "or call duplicates, which lists each point at most once",
                "limit_exceeded",
            )
        self._ids.append(np.fromiter(map(self._strings.setdefault, ids, ids), object, len(ids)))
        self._distances.append(np.asarray(distances, float))
        self._failure_bound = max(self._failure_bound, failure_bound)

    def result(self) -> PairsResult:
        ids = np.concatenate(self._ids).reshape(-1, 2)
        return PairsResult(ids, np.concatenate(self._distances), self._failure_bound)
