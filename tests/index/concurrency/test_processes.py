"""A folder that is opened twice, inherited by a fork, removed, or on an odd file system."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from orthoplex_index import Database, UnavailableError
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.maintenance.verification import verify_folder
from orthoplex_index.storage.store import Store
from tests.support.servers import wait_until


def filled(db, count=20):
    docs = db.create_collection("docs", 2)
    docs.upsert(range(count), np.ones((count, 2)), [{"n": n} for n in range(count)])
    return docs


def counts_in(folder):
    """It fails if the folder is still locked."""
    return [each.count for each in verify_folder(folder)]


def refusal(call):
    with pytest.raises(UnavailableError) as caught:
        call()
    return caught.value.code


def test_two_handles_share_a_folder_until_both_are_closed(tmp_path):
    first = Database(tmp_path / "data")
    docs = filled(first)
    (tmp_path / "link").symlink_to("data")
    with Database(tmp_path / "link") as second:
        second.collection("docs").delete([0])
    second.close()
    assert refusal(lambda: second.collection("docs")) == "closed"
    docs.delete([1])
    assert first.collection("docs").count() == 18
    first.close()
    assert refusal(docs.count) == "closed"
    assert counts_in(tmp_path / "data") == [18]


@pytest.mark.parametrize("deletes", [False, True])
def test_a_notebook_cell_can_be_run_again(tmp_path, deletes):
    db = Database(tmp_path)
    docs = filled(db)
    if deletes:
        del db
    docs.delete([0])
    db = Database(tmp_path)
    docs.delete([1])
    assert db.collection("docs").count() == 18
    db.close()
    assert counts_in(tmp_path) == [18]


REMOVALS = {
    "removed": shutil.rmtree,
    "moved": lambda folder: folder.rename(folder.with_name("elsewhere")),
}


def changes(db, docs, backup):
    return [
        lambda: docs.upsert([99], [[1, 2]]),
        lambda: docs.update_metadata([15], [{"n": 0}]),
        lambda: docs.delete([15]),
        lambda: docs.delete(filter={"n": 15}),
        lambda: docs.configure(target_recall=0.8),
        docs.optimize,
        lambda: db.create_collection("other", 2),
        lambda: db.restore_collection("docs", backup, replace=True),
        lambda: db.delete_collection("docs"),
    ]


@pytest.mark.parametrize("removal", REMOVALS)
@pytest.mark.parametrize("successor", ["here", "in another process"])
def test_a_removed_database_never_touches_its_successor(tmp_path, monkeypatch, removal, successor):
    monkeypatch.setattr(Scheduler, "watch", lambda *arguments: None)  # `optimize` must compact
    with Database(tmp_path / "new") as new:
        filled(new, 3)
    with Database(folder := tmp_path / "data") as old:
        (docs := filled(old)).delete(range(10))
        docs.backup(tmp_path / "backup")
        REMOVALS[removal](folder)
        assert refusal(lambda: docs.upsert([99], [[1, 2]])) == "folder_removed"
        (tmp_path / "new").rename(folder)
        if successor == "here":
            Database(folder).close()
        before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
        assert set(map(refusal, changes(old, docs, tmp_path / "backup"))) == {"folder_removed"}
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before
    assert counts_in(folder) == [3]


def test_a_folder_that_is_replaced_during_a_compaction_keeps_its_own_data(tmp_path, monkeypatch):
    monkeypatch.setattr(Scheduler, "watch", lambda *arguments: None)
    with Database(tmp_path / "new") as new:
        filled(new, 3)
    with Database(folder := tmp_path / "data") as old:
        (docs := filled(old)).delete(range(10))
        move_to = docs._state.move_to

        def replace_first(*arguments):
            shutil.rmtree(folder)
            (tmp_path / "new").rename(folder)
            return move_to(*arguments)

        monkeypatch.setattr(docs._state, "move_to", replace_first)
        assert refusal(docs.optimize) == "folder_removed"
    assert counts_in(folder) == [3]


def test_a_write_is_not_acknowledged_if_its_file_goes_meanwhile(tmp_path, monkeypatch):
    with Database(tmp_path) as db:
        docs, writing = filled(db), Store.writing
        with monkeypatch.context() as patch:
            remove = lambda: shutil.rmtree(tmp_path / "collections/docs")  # noqa: E731
            patch.setattr(Store, "writing", lambda store: remove() or writing(store))
            assert refusal(lambda: docs.delete([1])) == "folder_removed"
        with Database(tmp_path) as again:
            assert filled(again, 3).count() == 3


FORKING = """
import os, signal, sys, threading
from pathlib import Path
from orthoplex_index import Database
from tests.index.concurrency.test_processes import changes, counts_in, filled, refusal

folder = Path(sys.argv[1])
db = Database(folder / "data")
docs = filled(db)
docs.backup(folder / "backup")

def fork(child):
    if not (pid := os.fork()):
        signal.alarm(100)
        child()
        sys.exit()  # with exit handlers and destructors
    return pid

def succeeds(pid):
    return os.waitpid(pid, 0)[1] == 0

def use_everything():
    reads = [docs.count, docs.info, docs.scroll, docs.quality, lambda: docs.get([1]),
             lambda: docs.query([1, 1]), lambda: docs.backup(folder / "other"),
             db.list_collections, lambda: db.collection("docs")]
    assert set(map(refusal, reads + changes(db, docs, folder / "backup"))) == {"forked"}
    db.close()

def hold_every_lock():
    store = docs._state.snapshot.points.store
    with db._catalog.lock, docs._maintenance._lock, docs._state._lock, store.writing():
        held.set()
        done.wait()

held, done = threading.Event(), threading.Event()
threading.Thread(target=hold_every_lock, daemon=True).start()
held.wait()
assert succeeds(fork(use_everything))
done.set()
docs.get([1])
assert succeeds(fork(lambda: None))
docs.delete([0])
assert docs.get([1]).points[0].metadata == {"n": 1}

def outlive_the_database():
    os.read(closed, 1)
    with Database(folder / "data") as own:
        own.collection("docs").delete([1])

closed, tell = os.pipe()
with docs._maintenance._lock:  # no background job is inside LMDB
    child = fork(outlive_the_database)
db.close()
assert counts_in(folder / "data") == [19]
os.write(tell, b"x")
assert succeeds(child)
assert counts_in(folder / "data") == [18]
"""


def test_a_forked_child_is_refused_and_does_no_harm(tmp_path):
    done = subprocess.run([sys.executable, "-c", FORKING, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_file_system_that_cannot_allocate(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EOPNOTSUPP, "not supported")

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    with Database(tmp_path) as db:
        filled(db)
    assert counts_in(tmp_path) == [20]


def test_ramfs(tmp_path):
    script = 'mount -t ramfs none "$0" && exec "$@"'
    on_ramfs = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*on_ramfs, "true"]).returncode:
        pytest.skip("a ramfs cannot be mounted here")
    code = "import sys, orthoplex_index as o; o.Database(sys.argv[1]).create_collection('a', 2)"
    assert subprocess.run([*on_ramfs, sys.executable, "-c", code, tmp_path]).returncode == 0


def test_the_background_thread_logs_any_failure_and_goes_on(caplog):
    class Job:
        def __init__(self, error=None):
            self.error, self.has_run = error, False

        def step(self, visit_others, most_points):
            self.has_run = True
            if self.error:
                raise self.error

    scheduler, later = Scheduler(), Job()
    scheduler.watch("docs", Job(SystemExit("the cause")))
    wait_until(lambda: "maintenance of docs failed: the cause" in caplog.text)
    scheduler.watch("other", later)
    wait_until(lambda: later.has_run)
    scheduler.stop()
