import zlib

import numpy as np
import pytest

from orthoplex_index import Database, InvalidRequestError
from orthoplex_index.duplicates import pages, scans
from orthoplex_index.duplicates.source import Criteria, LocalSource
from orthoplex_index.replication import state_of
from tests.support import reference


def page_of(collection, kind, radius, cursor, most_pairs):
    criteria = Criteria(radius, 0.0, None)
    source = LocalSource(*state_of(collection), criteria)
    steps, cursor = pages.next_page(kind, source, criteria, "name", cursor, most_pairs)
    return [tuple(pair) for step in steps for pair in step.ids.tolist()], cursor


@pytest.mark.parametrize("kind", [scans.PairScan, scans.DuplicateScan])
def test_writes_compaction_and_restarts_neither_repeat_nor_hide(tmp_path, rng, kind):
    """Every other point lies far off, and only those change."""
    vectors, cursor, found = rng.random((240, 2), np.float32), None, []
    vectors[1::2] += 10
    with Database(tmp_path) as database:
        database.create_collection("docs", 2, "euclidean").upsert(range(240), vectors)
    for number in range(1000):
        with Database(tmp_path) as database:
            docs = database.collection("docs")
            some, cursor = page_of(docs, kind, 0.1, cursor, 30)
            found += some
            if cursor is None:
                break
            docs.update_metadata(rng.integers(240, size=20), [{"page": number}] * 20)
            docs.delete(2 * rng.integers(120, size=5) + 1)
            docs.upsert(2 * rng.integers(130, size=5) + 1, rng.random((5, 2)) + 10)
            if number == 1:
                docs.optimize()
    between = reference.distances("euclidean", vectors[::2], vectors[::2])
    wanted = np.argwhere(np.triu(between <= 0.1, 1)).tolist()
    if kind is scans.DuplicateScan:
        groups = reference.duplicates(between, 0.1)
        wanted = [[keep, each] for keep in groups for each in groups[keep]]
    assert number > 2 and cursor is None
    assert [[int(a) // 2, int(b) // 2] for a, b in found if int(a) % 2 == 0] == wanted


def test_one_points_partners_span_pages_but_its_group_is_whole(database):
    docs = database.create_collection("copies", 2)
    docs.upsert(range(50_000), np.ones((50_000, 2)))
    found, cursor = [], None
    for _ in range(20):
        some, cursor = page_of(docs, scans.PairScan, 0, cursor, 20_000)
        assert len(some) <= 20_000 and len(cursor) < 100
        if len(found := found + some) > 60_000:
            break
    wanted = [(str(a), str(b)) for a in (0, 1) for b in range(a + 1, 50_000)]
    assert len(found) > 60_000 and found == wanted[: len(found)]

    groups = []
    while not groups or cursor:
        some, cursor = page_of(docs, scans.DuplicateScan, 0, cursor if groups else None, 20_000)
        groups.append(some)
    assert list(filter(None, groups)) == [wanted[:49_999]]


@pytest.mark.parametrize("arrange", [np.repeat, np.tile])
@pytest.mark.parametrize("copies", [1000, 20_000])
def test_duplicates_of_many_copies_take_linear_work(database, monkeypatch, arrange, copies):
    places = arrange(np.arange(20_000 // copies), copies)
    docs = database.create_collection("copies", 1, "euclidean")
    docs.upsert(range(len(places)), places[:, None])
    partners, held = LocalSource.partners, []

    def counted(self, vectors, after, without, most):
        found = partners(self, vectors, after, without, most)
        held.append(most if found is None else len(found.ids))
        return found

    monkeypatch.setattr(LocalSource, "partners", counted)
    groups = docs.duplicates(0.5, failure_probability=0).groups
    assert [len(each.duplicates) for each in groups] == [copies - 1] * (20_000 // copies)
    assert sum(held) < 3_000_000  # all the pairs are 10 million, or 200 million


def test_a_point_that_is_added_again_during_a_step_is_not_its_own_duplicate(database, monkeypatch):
    docs, partners = database.create_collection("docs", 1), LocalSource.partners
    docs.upsert("only", [[1]])

    def after_a_write(*arguments):
        docs.delete("only")
        docs.upsert("only", [[1]])
        return partners(*arguments)

    monkeypatch.setattr(LocalSource, "partners", after_a_write)
    assert docs.duplicates(0.1).groups == []


def test_serials_are_packed_small_and_unpacked_within_a_bound(rng, monkeypatch):
    serials = np.unique(rng.integers(1_000_000, size=100_000)) + 2**47
    packed = pages.pack_serials(serials)
    assert len(packed) < len(serials)
    np.testing.assert_array_equal(pages.unpack_serials(packed), serials)
    monkeypatch.setattr(pages, "_MAX_CLAIMED", 1000)
    for refused in packed, zlib.compress(bytes(80)), zlib.compress(b"odd"):
        with pytest.raises(ValueError):
            pages.unpack_serials(refused)
    with pytest.raises(InvalidRequestError, match="more than a cursor holds"):
        pages.pack_serials(serials)
