"""Cuts the power at random moments of a recorded workload, and checks what is left against a model.

python -m tests.durability.cuts [CUTS] [SEED]
"""

import logging
import pickle
import random
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

from orthoplex_index import Database
from orthoplex_index.maintenance.policy import Job
from tests.durability import model
from tests.durability.recording import Recording, random_survivors, record
from tests.durability.workload import BACKUP, DATA

ACTIVITIES = ("open", "create", "write", *(job.value for job in Job), "backup", "restore", "drop")
_CUTS_A_RECORDING = 250


class History(NamedTuple):
    """A recording, with the notes of its `Workload`."""

    recording: Recording
    calls: list
    spans: list

    def allowed_at(self, cut):
        """The state after the last call that had returned, and after any that was under way."""
        returned = [{}, *(state for _, end, state in self.calls if end <= cut)]
        return [returned[-1], *(state for start, end, state in self.calls if start < cut < end)]

    def cut_during(self, activity, random):
        """Most is at stake just before a sync, and just after the end."""
        _, start, end = random.choice([span for span in self.spans if span[0] == activity])
        events = [each for each in self.recording.events if start <= each.position < end]
        syncs = [each for each in events if "sync" in each.kind]
        chosen = random.choice([events, events, syncs, syncs, []])
        return random.choice(chosen).position if chosen else end


def record_history(scratch, seed):
    (folder := scratch.resolve() / "recorded").mkdir()
    notes = scratch / "notes"
    recording = record("tests.durability.workload", folder, scratch / "log", notes, seed)
    return History(recording, *pickle.loads(notes.read_bytes()))


@contextmanager
def no_warnings():
    """A damaged index is rebuilt with only a warning, and that too is a failure here."""
    logger, handler = logging.getLogger("orthoplex"), BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    assert [each.getMessage() for each in handler.buffer] == []


def check_collections(folder, allowed, random):
    with no_warnings(), Database(folder / DATA, threads=1) as db:
        assert db.unavailable_collections() == {}
        names = [each.name for each in db.list_collections()]
        found = {name: model.read_back(db.collection(name), random) for name in names}
        is_allowed = found in [
            {name: points for name, points in state.items() if name != BACKUP} for state in allowed
        ]
        assert is_allowed, "an acknowledged change is lost, or one is half there"
        for name in names:
            model.upsert(db.collection(name), [-1], 0)
            assert db.collection(name).count() == len(found[name]) + 1


def check_backup(folder, allowed, random):
    found = None
    if (folder / BACKUP).exists():
        with Database(folder / "restored", threads=1) as db:
            found = model.read_back(db.restore_collection("docs", folder / BACKUP), random)
    is_allowed = found in [state.get(BACKUP) for state in allowed]
    assert is_allowed, "an acknowledged backup is lost"


def check_cuts(history, scratch, cuts, seed, activities=ACTIVITIES):
    """Returns how many cuts fell in each activity."""
    # A slow machine may put a fit in the place of a segment.
    present = [each for each in activities if any(span[0] == each for span in history.spans)]
    done = Counter()
    for number in range(cuts):
        luck, activity = random.Random(f"{seed} {number}"), present[number % len(present)]
        cut, folder = history.cut_during(activity, luck), scratch / "after-the-cut"
        shutil.rmtree(folder, ignore_errors=True)
        history.recording.replay(folder, cut, random_survivors(luck))
        check = check_backup if activity == "backup" else check_collections
        try:
            check(folder, history.allowed_at(cut), luck)
        except Exception as error:
            raise AssertionError(f"cut {number}, in {activity}, left {folder}: {error}") from error
        done[activity] += 1
    return done


def main(cuts=1000, seed=0):
    done = Counter()
    for first in range(0, cuts, _CUTS_A_RECORDING):
        scratch = Path(tempfile.mkdtemp(prefix="orthoplex-cuts-"))  # kept after a failure
        history = record_history(scratch, seed + first)
        done += check_cuts(history, scratch, min(cuts - first, _CUTS_A_RECORDING), seed + first)
        shutil.rmtree(scratch)
        print(f"nothing was lost in {done.total()} cuts: {dict(done)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
