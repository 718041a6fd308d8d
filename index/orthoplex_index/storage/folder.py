"""The data folder: its lock, its format version, and the files of each collection."""

import errno
import fcntl
import mmap
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xxhash import xxh3_64_digest

from orthoplex_index.concurrency.forks import disown_in_children
from orthoplex_index.errors import ConflictError, StorageFullError, UnavailableError, folder_removed
from orthoplex_index.storage.store import (
    CHECKSUM_BYTES,
    FORMAT_VERSION,
    Store,
    check_format,
    damaged,
    is_same_file,
)

FORMAT_FILE = "orthoplex-format"
DRAFTS = "orthoplex-drafts"  # emptied whenever the folder is opened

_LOCK_FILE = "orthoplex-lock"
_SUMMARY_FILE = "summary"
_META_BYTES = 256  # of a meta page: they hold the number of its commit
_GENERATION = re.compile(r"\d+\.mdb")
_COLLECTION = re.compile(r"(?:[a-z0-9_-]|\+[a-z]){1,64}")


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def noticing_full_disk() -> Iterator[None]:
    """Raise `StorageFullError` in place of an `OSError` that means a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StorageFullError(f"the disk is full: {error.strerror}") from error
        raise


class CollectionFiles:
    """The files of one collection, of which the highest-numbered is the current one.

    A new file is written as a draft, in another folder, and then renamed into place. The data
    folder may be replaced while it is open, so each change first checks that its path still leads
    to the folder that we locked.
    """

    def __init__(self, name: str, folder: Path, owner: "DataFolder") -> None:
        self._name = name
        self.folder = folder
        self._owner, self._drafts = owner, owner.drafts

    def _file_names(self) -> list[str]:
        try:
            found = list(filter(_GENERATION.fullmatch, os.listdir(self.folder)))
        except FileNotFoundError:
            return []
        return sorted(found, key=lambda name: int(name.removesuffix(".mdb")))

    def _generations(self) -> list[Path]:
        return [self.folder / name for name in self._file_names()]

    def current(self) -> Path:
        self._owner.check_in_place()
        if not (generations := self._generations()):
            raise damaged(f"the collection {self._name!r} is damaged: its data file is missing")
        return generations[-1]

    def open(self, map_bytes: int = 0, is_synced: bool = False) -> Store:
        if not is_synced:
            sync_path(self.folder)  # a killed process may have left its rename unsynced
        return Store(self._name, self.current(), map_bytes=map_bytes)

    def _seal(self, summary: bytes) -> bytes:
        """A checksum of a summary, and of the state of the file that it describes."""
        if not (names := self._file_names()):  # no `Path`, as a listing does this for thousands
            raise FileNotFoundError
        descriptor = os.open(f"{self.folder}/{names[-1]}", os.O_RDONLY)
        try:
            status = os.fstat(descriptor)
            # The time alone would not do: it is coarse, and a commit does not sync it.
            commits = [os.pread(descriptor, _META_BYTES, at) for at in (0, mmap.PAGESIZE)]
        finally:
            os.close(descriptor)
        file = f"{self._name} {names[-1]} {status.st_size} {status.st_mtime_ns}"
        return xxh3_64_digest(b"".join([file.encode(), *commits, summary]), FORMAT_VERSION)

    def saved_summary(self) -> bytes | None:
        """What `save_summary` was given, if the collection's file has not changed since."""
        with suppress(OSError), open(f"{self.folder}/{_SUMMARY_FILE}", "rb", 0) as file:
            sealed = file.read()
            if self._seal(summary := sealed[:-CHECKSUM_BYTES]) == sealed[-CHECKSUM_BYTES:]:
                return summary
        return None

    def save_summary(self, summary: bytes) -> None:
        """It only spares an opening, so it is not synced, and a failure is no error."""
        with suppress(OSError):
            if self.saved_summary() != summary and self._owner.is_in_place():
                (self.folder / _SUMMARY_FILE).write_bytes(summary + self._seal(summary))

    def discard_summary(self) -> None:
        with suppress(OSError):
            if self._owner.is_in_place():
                (self.folder / _SUMMARY_FILE).unlink()

    def check_in_place(self, store: Store) -> None:
        """Raise unless whoever opens the folder next will find what is written to `store`."""
        self._owner.check_in_place()
        if not store.is_in_place():
            raise folder_removed(store.path)

    @contextmanager
    def drafting(self, map_bytes: int = 0) -> Iterator[Store]:
        """A draft: an empty store that leaves no trace, even after a crash, unless published."""
        self._owner.check_in_place()
        folder = self._drafts / uuid.uuid4().hex
        try:
            with noticing_full_disk():
                folder.mkdir()
                draft = Store(self._name, folder / "1.mdb", create=True, map_bytes=map_bytes)
            try:
                yield draft
            except BaseException:
                draft.close()
                raise
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def publish(self, draft: Store) -> None:
        """Make a draft the collection, atomically. It stays open."""
        self._owner.check_in_place()
        source = draft.path.parent
        with noticing_full_disk():
            if not self.folder.exists():
                sync_path(source)
                source.rename(self.folder)
                draft.path = self.folder / draft.path.name
                sync_path(self.folder.parent)
                return
            last = max((int(path.stem) for path in self._generations()), default=0)
            draft.path = draft.path.rename(self.folder / f"{last + 1}.mdb")
            sync_path(self.folder)

    def adopt(self, file: Path) -> None:
        """Make a copy of a store, on the same file system, a collection that does not exist yet."""
        self._owner.check_in_place()
        sync_path(file)
        (source := self._drafts / uuid.uuid4().hex).mkdir()
        file.rename(source / "1.mdb")
        sync_path(source)
        source.rename(self.folder)
        sync_path(self.folder.parent)

    def remove_old_generations(self) -> None:
        old = self._generations()[:-1]
        self._owner.check_in_place()
        for path in old:
            path.with_name(f"{path.name}-lock").unlink(missing_ok=True)
            path.unlink()

    def remove(self) -> None:
        """Remove the collection atomically. Open stores go on working until they close."""
        self._owner.check_in_place()
        doomed = self._drafts / uuid.uuid4().hex
        with noticing_full_disk():
            self.folder.rename(doomed)
            sync_path(self.folder.parent)
        shutil.rmtree(doomed)


class DataFolder:
    """An open data folder, which this process has locked against all others."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._collections = self.path / "collections"
        self.drafts = self.path / DRAFTS
        try:
            self._check_format()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock: int | None = self._take_lock()
            self._lock_file = os.fstat(self._lock)  # while it is open, no other file has its inode
            disown_in_children(self)
            try:
                self._prepare()
            except BaseException:
                self.close()
                raise
        except OSError as error:
            raise UnavailableError(
                f"cannot use {self.path} as a data folder: {error.strerror}", "folder_unusable"
            ) from error

    def _check_format(self) -> None:
        with suppress(FileNotFoundError):
            text = (self.path / FORMAT_FILE).read_bytes().strip()
            check_format(int(text) if text.isdigit() else None, f"the folder {self.path}")

    def _take_lock(self) -> int:
        # The system releases a flock when its process dies, however it dies.
        descriptor = os.open(self.path / _LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(descriptor, 20).decode("ascii", "replace").strip() or "unknown"
            os.close(descriptor)
            raise ConflictError(
                f"the data folder {self.path} is locked: it is already in use by process {holder}. "
                "Stop that process, or reach the data through its server",
                "folder_locked",
            ) from None
        with suppress(OSError):  # the pid is only for messages, so a full disk may refuse it
            os.write(descriptor, f"{os.getpid():<19}\n".encode())
        return descriptor

    def _prepare(self) -> None:
        self._collections.mkdir(exist_ok=True)
        self.drafts.mkdir(exist_ok=True)
        sync_path(self._collections)  # or a power cut could undo a killed drop, but not its unlinks
        for leftover in self.drafts.iterdir():
            shutil.rmtree(leftover, ignore_errors=True)
        if not (marker := self.path / FORMAT_FILE).exists():
            for parent in self.path.parents:  # any of them may be new
                with suppress(OSError):  # one that cannot be read or synced is not of our making
                    sync_path(parent)
        if not marker.exists() or int(marker.read_bytes()) < FORMAT_VERSION:
            draft = self.drafts / marker.name
            draft.write_text(f"{FORMAT_VERSION}\n")
            sync_path(draft)
            draft.rename(marker)
        sync_path(self.path)

    def names(self) -> list[str]:
        with os.scandir(self._collections) as entries:
            folders = [each.name for each in entries if each.is_dir()]
        return sorted(
            re.sub(r"\+([a-z])", lambda match: match[1].upper(), folder)
            for folder in folders
            if _COLLECTION.fullmatch(folder)
        )

    def files(self, name: str) -> CollectionFiles:
        # "A" is written "+a", as a file system may ignore case.
        folder = re.sub(r"[A-Z]", lambda match: "+" + match[0].lower(), name)
        return CollectionFiles(name, self._collections / folder, self)

    def is_at(self, path: Path) -> bool:
        """Whether `path` leads to the folder that is locked, and not to one that replaced it."""
        if self._lock is None or not is_same_file(os.path.join(path, _LOCK_FILE), self._lock_file):
            return False
        return path is self.path or path.samefile(self.path)  # a copy may be made of hard links

    def is_in_place(self) -> bool:
        return self.is_at(self.path)

    def check_in_place(self) -> None:
        if not self.is_in_place():
            raise folder_removed(self.path)

    def close(self) -> None:
        if self._lock is not None:
            fcntl.flock(self._lock, fcntl.LOCK_UN)  # a new child may still have the descriptor
        self.disown()

    def disown(self) -> None:
        """Close the descriptor, which leaves the lock to any process that shares it."""
        descriptor, self._lock = self._lock, None
        if descriptor is not None:
            os.close(descriptor)
