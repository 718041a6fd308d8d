"""What a program did to a folder, and what a power cut could have left of it.

The disk is as weak as POSIX allows. A write or a truncation is safe once its file is synced, and a
write through O_DSYNC once it returns. A new, renamed or removed name is safe once a folder that it
touches is synced. Of all else any part may survive, in sectors; only a rename is never half done.
"""

import math
import os
import struct
import subprocess
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

SECTOR, PAGE = 512, 4096
_HEAD = struct.Struct("4q")
_KINDS = {
    "c": "create",
    "m": "mkdir",
    "r": "rename",
    "u": "unlink",
    "w": "write",
    "t": "truncate",
    "s": "sync",
    "d": "dsync",  # makes safe only the write before it
}


@dataclass(eq=False)
class Inode:
    is_folder: bool


class Entry(NamedTuple):
    folder: Inode
    name: str


class Event(NamedTuple):
    position: int  # in the log, in bytes
    kind: str
    path: str  # at that time, from the recorded folder
    inode: Inode
    offset: int = 0
    data: bytes = b""
    removed: Entry | None = None
    added: Entry | None = None


def record(module, folder, log, *arguments):
    """Runs a Python module with the recorder loaded. `folder` is to be empty."""
    library = log.with_name("recorder.so")
    source = Path(__file__).with_name("recorder.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    recorder = {"LD_PRELOAD": library, "RECORDED_FOLDER": folder, "RECORDING": log}
    subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | recorder,
        check=True,
    )
    root = Inode(is_folder=True)
    recording = Recording(root, list(_events(log.read_bytes(), folder, root)))
    recording.replay(replayed := log.with_name("replayed"), math.inf, lambda event: [event])
    assert _files(replayed) == _files(folder), "the recorder missed a change"
    return recording


def _files(folder):
    # LMDB writes its lock files through a map, and sets them up anew when it opens them.
    return {
        path.relative_to(folder): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
        if not path.name.endswith(".mdb-lock")
    }


def _records(log):
    position = 0
    while position < len(log):
        kind, offset, path_size, size = _HEAD.unpack_from(log, position)
        start = position + _HEAD.size + path_size
        path = os.fsdecode(log[start - path_size : start])
        yield position, _KINDS[chr(kind)], path, offset, log[start : start + size]
        position = start + size


def _events(log, folder, root):
    """Follows the names, to tell which file each record means."""
    inodes = {(top := Entry(None, "")): root}

    def entry_at(path):
        entry = top
        for name in Path(path).relative_to(folder).parts:
            entry = Entry(inodes[entry], name)
        return entry

    for position, kind, path, offset, data in _records(log):
        if path.endswith(" (deleted)"):  # open, but no name will lead to it again
            continue
        entry, names = entry_at(path), {}
        if kind in ("create", "mkdir"):
            if entry in inodes:
                continue
            inodes[entry], names = Inode(is_folder=kind == "mkdir"), {"added": entry}
        inode = inodes[entry]
        if kind in ("rename", "unlink"):
            del inodes[entry]
            names = {"removed": entry}
        if kind == "rename":
            names["added"] = entry_at(os.fsdecode(data))
            inodes[names["added"]] = inode
        yield Event(position, kind, os.path.relpath(path, folder), inode, offset, data, **names)


class Recording:
    def __init__(self, root, events):
        self.root, self.events = root, events
        self._safe_after = {}  # by a change's position: that of the sync which covers it
        waiting = defaultdict(list)
        for event in events:
            if event.kind == "sync":
                for position in waiting.pop(event.inode, ()):
                    self._safe_after.setdefault(position, event.position)
            elif event.kind == "dsync":
                self._safe_after[waiting[event.inode].pop()] = event.position
            else:
                folders = [entry.folder for entry in (event.removed, event.added) if entry]
                for inode in folders or [event.inode]:
                    waiting[inode].append(event.position)

    def without(self, is_removed):
        """As if the program had not made the syncs that `is_removed` picks."""
        kept = [each for each in self.events if not ("sync" in each.kind and is_removed(each))]
        return Recording(self.root, kept)

    def replay(self, target, cut, survivors):
        """Makes the folder as of the position `cut`. `survivors` gives what is left of an event."""
        folders, changes = defaultdict(dict), defaultdict(list)
        for event in self.events:
            if event.position >= cut or "sync" in event.kind:
                continue
            is_safe = self._safe_after.get(event.position, math.inf) < cut
            for left in [event] if is_safe else survivors(event):
                if (old := left.removed) and folders[old.folder].get(old.name) is left.inode:
                    del folders[old.folder][old.name]
                if new := left.added:
                    folders[new.folder][new.name] = left.inode
                if not (old or new):
                    changes[left.inode].append(left)

        def make(path, inode):
            if inode.is_folder:
                path.mkdir()
                for name, child in folders[inode].items():
                    make(path / name, child)
                return
            with path.open("wb", buffering=0) as file:
                for change in changes[inode]:
                    if change.kind == "truncate":
                        file.truncate(change.offset)
                    else:
                        os.pwrite(file.fileno(), change.data, change.offset)

        make(target, self.root)


def random_survivors(random):
    """One disk's luck: names and data each survive at a rate of their own, which may be 0 or 1."""
    of_names, of_data = random.choice([0, 0.5, 0.8, 1]), random.choice([0, 0.5, 0.95, 1])
    unit = random.choice([SECTOR, PAGE, 1 << 30])

    def survivors(event):
        if event.kind != "write":
            rate = of_data if event.kind == "truncate" else of_names
            return [event] if random.random() < rate else []
        starts = [0, *range(unit - event.offset % unit, len(event.data), unit)]
        return [
            event._replace(offset=event.offset + start, data=event.data[start:stop])
            for start, stop in zip(starts, [*starts[1:], None], strict=True)
            if random.random() < of_data
        ]

    return survivors
