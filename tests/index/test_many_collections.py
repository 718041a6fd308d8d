"""A folder with more collections than stay open. Here four do."""

import io
import os
import resource
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from orthoplex_index import Database, NotFoundError, UnavailableError, catalog, open_set
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.replication import archive_pieces, if_open, is_open
from orthoplex_index.storage.folder import CollectionFiles
from tests.support import reference
from tests.support.servers import wait_until

BUDGET = 4
NAMES = [f"c{number}" for number in range(10)]


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(open_set, "MOST_OPEN", BUDGET)
    monkeypatch.setattr(open_set.OPEN_SET, "_members", {})  # without other tests' collections


@pytest.fixture
def no_maintenance(monkeypatch):
    """A visit of the scheduler keeps a collection open for a moment."""
    monkeypatch.setattr(Scheduler, "watch", lambda *arguments: None)


@pytest.fixture
def opened(monkeypatch):
    """The names of the collections whose files were opened."""
    names, open_file = [], CollectionFiles.open

    def noting(files, *arguments, **options):
        names.append(files.folder.name)
        return open_file(files, *arguments, **options)

    monkeypatch.setattr(CollectionFiles, "open", noting)
    return names


def fill(db, names=NAMES):
    """The nth gets n + 1 points."""
    made = [db.create_collection(name, 2, "euclidean") for name in names]
    for count, docs in enumerate(made, 1):
        docs.upsert(range(count), [[n, 0] for n in range(count)])
    return made


def open_names(db):
    return [name for name in NAMES if if_open(db, name)]


def use_others(db):
    for name in NAMES[-BUDGET - 1 :]:
        db.collection(name).count()


def test_collections_work_from_any_thread_while_their_files_come_and_go(database, opened):
    made = fill(database)

    def work(thread):
        for step, at in enumerate(np.random.default_rng(thread).integers(len(NAMES), size=30)):
            docs = made[at] if step % 2 else database.collection(NAMES[at])
            id, vector = f"{thread}-{step}", [1000 * thread + step, 1]
            docs.upsert([id], [vector], [{"thread": thread}])
            assert docs.query(vector, 1, filter={"thread": thread}).hits[0].id == id
            assert docs.range(vector, 0.5).hits[0].id == id
            assert docs.pairs(0.5).pairs == []
            docs.backup(io.BytesIO())
            assert docs.delete([id]) == 1
            if step % 10 == 0:
                docs.optimize()
                assert [each.name for each in database.list_collections()] == NAMES

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    assert [each.count for each in database.list_collections()] == list(range(1, 11))
    assert len(opened) > 30


def test_the_least_recently_used_go_first_and_large_ones_last(
    database, no_maintenance, monkeypatch
):
    monkeypatch.setattr(open_set, "LARGE_BYTES", 100_000)
    made = fill(database)
    made[0].upsert(range(1000), np.ones((1000, 2)))
    for docs in made[2:]:
        made[1].query([0, 0])
        docs.count()
    assert open_names(database) == ["c0", "c1", "c8", "c9"]
    for docs in made[:6]:  # but they cannot take every place
        docs.upsert(range(1000), np.ones((1000, 2)))
    for docs in made[6:]:
        docs.count()
    assert open_names(database) == ["c3", "c4", "c5", "c9"]


def test_a_collection_in_use_is_not_closed(database, no_maintenance, monkeypatch):
    reading, writing, backing_up, maintained, *others = fill(database)
    pieces = archive_pieces(backing_up)
    start = next(pieces)
    with ThreadPoolExecutor(1) as pool, reading._state.pin(), writing._state.pin_exclusively():
        maintained.count()
        with maintained._maintenance._lock:
            assert pool.submit(others[0].count).result() == 5
            assert open_names(database) == NAMES[:5]
            monkeypatch.setattr(open_set, "MOST_IN_USE", 4)
            with pytest.raises(UnavailableError, match="4 are in use at once"):
                pool.submit(others[1].count).result()
    assert database.restore_collection("copy", io.BytesIO(start + b"".join(pieces))).count() == 3
    assert others[1].count() == 6 and len(open_names(database)) < BUDGET


def test_a_listing_opens_no_collection_that_was_closed(tmp_path, no_maintenance, opened):
    with Database(tmp_path) as db:
        expected = [replace(docs.info(), memory_bytes=0) for docs in fill(db)]
        opened.clear()
        listed = db.list_collections()
        assert [replace(each, memory_bytes=0) for each in listed] == expected
        assert [each.name for each in listed if each.memory_bytes] == open_names(db) == NAMES[6:]
    with Database(tmp_path) as db:
        assert (db.list_collections(), db.unavailable_collections()) == (expected, {})
        db.delete_collection("c0")
    assert opened == []


def test_an_outdated_or_damaged_summary_is_not_believed(tmp_path, no_maintenance):
    file, summary = tmp_path / "collections/c0/1.mdb", tmp_path / "collections/c1/summary"
    with Database(tmp_path) as db:
        docs = fill(db)[0]
        for _ in range(9):  # until the file has free pages, and stops growing
            docs.configure(target_recall=0.9)
        use_others(db)
        before = file.stat()
        docs.configure(target_recall=0.8)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))  # as a power cut may leave it
    assert file.stat().st_size == before.st_size
    summary.write_bytes(summary.read_bytes().replace(b"euclidean", b"manhattan"))
    with Database(tmp_path) as db:
        first, second, *_ = db.list_collections()
        assert (first.target_recall, second.metric) == (0.8, "euclidean")


def test_damage_to_a_closed_collection_is_reported(tmp_path, no_maintenance):
    with Database(tmp_path) as db:
        fill(db)
    os.truncate(tmp_path / "collections/c0/1.mdb", 9000)
    before = (rotten := tmp_path / "collections/c1/1.mdb").stat()
    rotten.write_bytes(rotten.read_bytes()[:8192].ljust(before.st_size, b"x"))
    os.utime(rotten, ns=(before.st_atime_ns, before.st_mtime_ns))
    with Database(tmp_path) as db:
        assert list(db.unavailable_collections()) == ["c0"]
        with pytest.raises(UnavailableError, match="'c1' is damaged"):
            db.collection("c1")
        assert [each.name for each in db.list_collections()] == NAMES[2:]
    with Database(tmp_path) as db:
        assert list(db.unavailable_collections()) == ["c0", "c1"]
        db.delete_collection("c1")
        assert db.create_collection("c1", 3).count() == 0


def test_a_closed_collection_never_takes_up_another_file(database, no_maintenance):
    database.create_collection("wide", 3)
    dropped, restored, replaced, *_ = fill(database)
    restored.backup(archive := io.BytesIO())
    use_others(database)
    database.delete_collection("c0")
    database.create_collection("c0", 2)
    database.restore_collection("c1", io.BytesIO(archive.getvalue()), replace=True)
    folder = database._folder.path / "collections"
    shutil.copy(folder / "wide/1.mdb", folder / "c2/1.mdb")
    for docs, kind, reason in (
        (dropped, NotFoundError, "no collection"),
        (restored, UnavailableError, "was restored"),
        (replaced, UnavailableError, "was replaced"),
    ):
        with pytest.raises(kind, match=reason):
            docs.query([1, 1])


@pytest.mark.parametrize("restarts", [False, True])
def test_a_collection_that_was_closed_gets_its_maintenance(tmp_path, monkeypatch, restarts):
    db = Database(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "watch", lambda *arguments: None)
        docs = db.create_collection("big", 8)
        docs.upsert(range(2100), reference.embeddings(2100, 8)[0])
        fill(db)
        assert not is_open(docs)
    if restarts:
        db.close()
        db = Database(tmp_path)
    else:
        db.collection("c0")
    with db:
        wait_until(lambda: db.list_collections()[0].indexed == 2100)


def test_idle_and_dropped_collections_give_up_their_memory(database, monkeypatch):
    monkeypatch.setattr(open_set, "LARGE_BYTES", 100_000)
    large = database.create_collection("large", 2)
    large.upsert(range(1000), np.ones((1000, 2)))
    monkeypatch.setattr(open_set, "IDLE_SECONDS", 0)
    monkeypatch.setattr(catalog, "SWEEP_SECONDS", 0)
    small = list(map(weakref.ref, fill(database)))
    wait_until(lambda: not any(each() for each in small))
    assert is_open(large)
    points = weakref.ref(large._state.snapshot.points)
    database.delete_collection("large")
    wait_until(lambda: points() is None)


@contextmanager
def spare_files(count):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (512, limits[1]))
    taken = []
    try:
        with pytest.raises(OSError, match="Too many open files"):
            while True:
                taken.append(os.open(os.devnull, os.O_RDONLY))
        for _ in range(count):
            os.close(taken.pop())
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        for descriptor in taken:
            os.close(descriptor)


def test_collections_make_way_for_the_programs_own_files(database, no_maintenance, monkeypatch):
    monkeypatch.setattr(open_set, "MOST_OPEN", 100)
    with spare_files(25):
        assert [docs.count() for docs in fill(database)] == list(range(1, 11))
        assert len(open_names(database)) < len(NAMES)
