"""`upsert(skip_within=...)`: which points of a write lie too close to another id's.

The points count as written one by one, so a point that the write has replaced no longer counts.
Points whose ids are not in the write stay as they are, and are searched first, all at once.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.points.ids import NO_ROW, pack
from orthoplex_index.results import Skipped, UpsertResult
from orthoplex_index.schema import arguments
from orthoplex_index.schema.space import Space
from orthoplex_index.search.knn.inputs import UNLIMITED
from orthoplex_index.search.radius.matches import Matches
from orthoplex_index.search.radius.queries import ENOUGH_NEAR, within_vectors
from orthoplex_index.state.collection_state import CollectionState
from orthoplex_index.state.snapshot import Snapshot
from orthoplex_index.storage.archive import Batch

FAILURE_PROBABILITY = 1e-6
_MATCHES_A_POINT = 16  # on average; a part of a write that has more is split

Nearest = dict[int, tuple[float, str]]  # by place in the write: a distance, and whose point it is


def checked_radius(metric: str, skip_within: object) -> float:
    arguments.true_metric(metric, "skip_within")
    return arguments.number("skip_within", skip_within, 0)


class Stored(NamedTuple):
    """What a collection holds that bears on a write."""

    nearest: Nearest  # within the radius, among the ids that are not in the write
    ids: list[bytes]  # those of the write's that it has
    vectors: np.ndarray  # theirs


def look_up(
    snapshot: Snapshot, ids: list[bytes], vectors: np.ndarray, radius: float, executor: Executor
) -> Stored:
    points = snapshot.points
    own = np.unique(points.find(pack(ids)))
    own = own[own != NO_ROW]
    search = snapshot.radius_search(points.alive.changed(0, own) if len(own) else points.alive)
    found = search.within(
        vectors, radius, FAILURE_PROBABILITY, executor, limit=1, enough=ENOUGH_NEAR
    )
    assert found is not None
    hits = zip(found.distances.tolist(), points.ids.strings(found.rows), strict=True)
    nearest = dict(zip(found.queries.tolist(), hits, strict=True))
    return Stored(nearest, points.ids.encoded(own), points.read_vectors(own))


class _Write:
    """The write's vectors and then the stored ones of its ids, as the rows of one matrix."""

    def __init__(
        self,
        space: Space,
        ids: list[bytes],
        vectors: np.ndarray,
        stored: Stored,
        radius: float,
        executor: Executor,
    ) -> None:
        self._space, self._radius, self._executor = space, radius, executor
        self._ids, self._matrix = ids + stored.ids, np.concatenate([vectors, stored.vectors])
        self._live = {id: row for row, id in enumerate(stored.ids, len(ids))}  # each id's row
        self.nearest = dict(stored.nearest)

    def _live_rows(self, ids: set[bytes]) -> list[int]:
        return sorted(self._live[id] for id in ids if id in self._live)

    def _search(
        self, places: range, rows: list[int], limit: int = UNLIMITED, most: int = UNLIMITED
    ) -> Matches | None:
        queries = self._matrix[places.start : places.stop]
        return within_vectors(self._space, self._matrix[rows]).within(
            queries,
            self._radius,
            FAILURE_PROBABILITY,
            self._executor,
            limit=limit,
            most=most,
            enough=ENOUGH_NEAR if limit == 1 else UNLIMITED,
        )

    def _note(self, place: int, row: int, distance: float) -> None:
        if place not in self.nearest or distance < self.nearest[place][0]:
            self.nearest[place] = distance, self._ids[row].decode()

    def decide(self, places: range) -> None:
        """`nearest` must already allow for every id that is at none of these places."""
        ids = set(self._ids[places.start : places.stop])
        rows = self._live_rows(ids) + [at for at in places if at not in self.nearest]
        most = _MATCHES_A_POINT * (len(places) + 64)
        if len(places) == 1 or not rows:
            self._live.update((self._ids[at], at) for at in places if at not in self.nearest)
        elif (found := self._search(places, rows, most=most)) is not None:
            self._decide_in_turn(places, rows, found)
        else:
            # Many copies have quadratically many pairs, but between halves the nearest is enough.
            for half in places[: len(places) // 2], places[len(places) // 2 :]:
                self._note_nearest(half, ids.difference(self._ids[half.start : half.stop]))
                self.decide(half)

    def _note_nearest(self, places: range, ids: set[bytes]) -> None:
        if rows := self._live_rows(ids):
            found = self._search(places, rows, limit=1)
            assert found is not None
            columns = found.queries.tolist(), found.rows.tolist(), found.distances.tolist()
            for query, row, distance in zip(*columns, strict=True):
                self._note(places[query], rows[row], distance)

    def _decide_in_turn(self, places: range, rows: list[int], found: Matches) -> None:
        matched, bounds = np.array(rows)[found.rows].tolist(), found.bounds.tolist()
        ids, live = self._ids, self._live
        for place, start, stop in zip(places, bounds, bounds[1:], strict=False):
            for at in range(start, stop):
                row = matched[at]
                if ids[row] != ids[place] and live.get(ids[row]) == row:
                    self._note(place, row, found.distances.item(at))
                    break
            if place not in self.nearest:
                live[ids[place]] = place


def too_close(
    space: Space,
    ids: list[bytes],
    vectors: np.ndarray,
    stored: Stored,
    radius: float,
    executor: Executor,
) -> Nearest:
    """The places to skip, each with the nearest point that is there when its turn comes."""
    write = _Write(space, ids, vectors, stored, radius, executor)
    write.decide(range(len(ids)))
    return write.nearest


def divided(batch: Batch, nearest: Nearest) -> tuple[Batch, list[Skipped]]:
    """The points to write, and those to skip."""
    skipped = [
        Skipped(batch.ids[at].decode(), near, distance)
        for at, (distance, near) in sorted(nearest.items())
    ]
    return batch.at([at for at in range(len(batch.ids)) if at not in nearest]), skipped


def upsert(state: CollectionState, batch: Batch, radius: float, executor: Executor) -> UpsertResult:
    """No other write can come between the check and the commit."""
    with state.pin_exclusively() as snapshot:
        stored = look_up(snapshot, batch.ids, batch.vectors, radius, executor)
        nearest = too_close(state.space, batch.ids, batch.vectors, stored, radius, executor)
        kept, skipped = divided(batch, nearest)
        return UpsertResult(state.upsert(kept.ids, kept.vectors, kept.documents), skipped)
