"""The scans behind `pairs` and `duplicates`, which visit the points oldest first, in steps.

A step takes the next points and finds their later partners. Neither upserts nor compaction change
a serial, so writes between steps neither repeat nor hide a pair of unchanged points.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from typing import ClassVar, NamedTuple

import numpy as np
from tqdm import tqdm

from orthoplex_index.duplicates.source import Criteria, Partners, Queries, Source
from orthoplex_index.results import Duplicate, DuplicateGroup, DuplicatesResult, PairsResult
from orthoplex_index.schema import arguments

QUERIES_A_THREAD = 1024  # with which a radius search is fastest
_GROWTH = 4  # of the queries, from one step to the next
_SHRINKAGE = 8  # of the same, after a step that found too much
_WASTED_PARTNERS = 16_384  # in a step; they cost about what one more step would


def checked_criteria(
    name: str, metric: str, radius: object, failure_probability: object, filter: object
) -> Criteria:
    arguments.true_metric(metric, name)
    delta = arguments.failure_probability(failure_probability)
    return Criteria(arguments.number("radius", radius, 0), delta, filter)


class Pace(NamedTuple):
    """How much a step takes on."""

    seconds: float  # what it aims at
    least_queries: int  # however long they take
    most_queries: int
    most_pairs: int


@dataclass
class Position:
    """How far a scan has come. A cursor holds it."""

    size: int  # the queries of the next step
    start: int = 0  # the serial of the next point to visit
    partner: int = -1  # that of the last partner given for it, if only some were
    remaining: int = -1  # the points from `start` on; unknown at first
    claimed: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # later duplicates


class Scan:
    name: ClassVar[str]

    def __init__(self, source: Source, pace: Pace, position: Position) -> None:
        self._source, self._pace, self.position = source, pace, position

    @property
    def is_finished(self) -> bool:
        return self.position.remaining == 0

    def step(self, room: int) -> PairsResult:
        """The next pairs, at most `room`. There may be none, though the scan is not finished."""
        position, pace = self.position, self._pace
        size = min(position.size, pace.most_queries)
        queries = self._source.queries(position.start, size, position.claimed)
        if not (count := len(queries.serials)):
            position.remaining = 0
            return _no_pairs()
        after, started = queries.serials.copy(), time.monotonic()
        if after[0] == position.start:
            after[0] = max(after[0], position.partner)
        most = None if size == 1 else room
        if (found := self._source.partners(queries.vectors, after, position.claimed, most)) is None:
            position.size = max(count // _SHRINKAGE, 1)
            return _no_pairs()
        seconds = max(time.monotonic() - started, 1e-6)

        # A point that was deleted and added again since `queries` must not pair with itself.
        found = found.at(found.ids != queries.ids[found.queries])
        position.start, position.partner = int(queries.serials[-1]) + 1, -1
        position.remaining = queries.remaining
        chosen = self._choose(queries, found, room)
        wasted = len(found.ids) - len(chosen.ids)
        sizes = (
            _GROWTH * size,
            pace.most_queries,
            max(count * pace.seconds / seconds, pace.least_queries),
            count * pace.most_pairs / (2 * len(found.ids) + 1),
            count * max(_WASTED_PARTNERS, len(chosen.ids)) / (wasted + 1),
        )
        position.size = max(int(min(sizes)), 1)
        ids = np.stack([queries.ids[chosen.queries], chosen.ids], axis=1)
        return PairsResult(ids, chosen.distances, chosen.failure_bound)

    def _choose(self, queries: Queries, found: Partners, room: int) -> Partners:
        """The partners to report. It amends the position, which has passed all the queries."""
        raise NotImplementedError

    def to_end(self, total: int, progress: bool) -> Iterator[PairsResult]:
        with tqdm(total=total, unit=" points", disable=not progress) as bar:
            while not self.is_finished:
                yield self.step(self._pace.most_pairs)
                if self.position.remaining >= 0:
                    bar.update(max(total - self.position.remaining - bar.n, 0))


def _no_pairs() -> PairsResult:
    return PairsResult(np.empty((0, 2), object), np.empty(0), 0.0)


class PairScan(Scan):
    """Every pair, in order of its older point and then of its newer one."""

    name = "pairs"

    def _choose(self, queries: Queries, found: Partners, room: int) -> Partners:
        order = np.lexsort((found.serials, found.queries))
        if len(order) > room:  # the next step goes on with the point that was cut short
            query, partner = found.queries[order[room - 1]], found.serials[order[room - 1]]
            self.position.start, self.position.partner = int(queries.serials[query]), int(partner)
            self.position.remaining += len(queries.serials[query:])
        return found.at(order[:room])


class DuplicateScan(Scan):
    """Pairs of a kept point and a duplicate of it.

    A kept point claims all its later partners that are not yet claimed, even if they exceed the
    step's room. A claimed point is neither visited nor found again, so copies cost linear time.
    """

    name = "duplicates"

    def _choose(self, queries: Queries, found: Partners, room: int) -> Partners:
        found = found.at(_are_kept(queries, found)[found.queries])
        serials, firsts = np.unique(found.serials, return_index=True)
        claimed = np.sort(np.concatenate([self.position.claimed, serials]), kind="stable")
        self.position.claimed = claimed[claimed.searchsorted(self.position.start) :]
        return found.at(np.sort(firsts))


def _are_kept(queries: Queries, found: Partners) -> np.ndarray:
    """For each query, whether no earlier one that is kept claims it."""
    places = queries.serials.searchsorted(found.serials).clip(max=len(queries.serials) - 1)
    is_query = queries.serials[places] == found.serials
    are_kept = [True] * len(queries.serials)
    for older, newer in zip(
        found.queries[is_query].tolist(), places[is_query].tolist(), strict=True
    ):
        if are_kept[older]:
            are_kept[newer] = False
    return np.array(are_kept)


def grouped(steps: Iterable[PairsResult]) -> DuplicatesResult:
    """The pairs of a `DuplicateScan` as groups."""
    result = DuplicatesResult([], 0.0)
    for step in steps:
        kept, ids = step.ids.T.tolist()
        pairs = zip(kept, map(Duplicate, ids, step.distances.tolist()), strict=True)
        for keep, members in groupby(pairs, itemgetter(0)):
            result.groups.append(DuplicateGroup(keep, [each for _, each in members]))
        result.failure_bound = max(result.failure_bound, step.failure_bound)
    return result
