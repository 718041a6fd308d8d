"""The embedded database: a folder of collections, held by one process."""

import atexit
import logging
import os
import resource
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from orthoplex_index import arguments, backups
from orthoplex_index.caretaker import Caretaker
from orthoplex_index.collection import Collection
from orthoplex_index.errors import (
    NotFoundError,
    OrthoplexError,
    UnavailableError,
    name_taken,
)
from orthoplex_index.ledger import Ledger, put_settings
from orthoplex_index.results import CollectionInfo
from orthoplex_index.settings import (
    DEFAULT_RECALL,
    Metric,
    check_same,
    collection_settings,
)
from orthoplex_index.storage.folder import DataFolder
from orthoplex_index.storage.store import Store

logger = logging.getLogger("orthoplex")

_OPEN_FILES = 1 << 16


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _allow_many_files() -> None:
    """A collection holds three files open, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _not_found(name: str) -> NotFoundError:
    return NotFoundError(f"there is no collection {name!r}", "collection_not_found")


class Database:
    """Opens or creates the folder at `path`. `threads` bounds the cores that one job uses."""

    def __init__(self, path: str | os.PathLike[str], *, threads: int | None = None) -> None:
        self._threads = (
            _cores() if threads is None else arguments.positive_integer("threads", threads)
        )
        _allow_many_files()
        self._folder = DataFolder(Path(path).expanduser())
        self._pool = ThreadPoolExecutor(self._threads, "orthoplex")
        self._caretaker = Caretaker()
        self._lock = threading.Lock()  # for changes to the set of collections
        self._collections: dict[str, Collection] = {}
        self._unavailable: dict[str, UnavailableError] = {}
        self._closed = False
        atexit.register(self.close)
        try:
            for name in self._folder.names():
                self._open(name)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def create_collection(
        self,
        name: str,
        dim: int,
        metric: Metric = "cosine",
        *,
        target_recall: float = DEFAULT_RECALL,
        index: Mapping[str, Any] | None = None,
    ) -> Collection:
        """Create a collection, or return the one that exists with these very settings."""
        settings = collection_settings(
            dim=dim, metric=metric, target_recall=target_recall, index=index
        )
        with self._lock:
            self._check_open()
            if arguments.collection_name(name) in self._collections or name in self._unavailable:
                existing = self.collection(name)
                check_same(name, existing._ledger.settings, settings)
                return existing
            with self._folder.files(name).drafting() as draft:
                put_settings(draft, settings)
                self._folder.files(name).publish(draft)
            return self._adopt(name, draft)

    def restore_collection(
        self, name: str, file: backups.File, *, replace: bool = False
    ) -> Collection:
        """Make a collection from a backup, all or nothing. Its index is rebuilt in the background.

        With `replace`, one of that name gives way once the whole backup has been read and checked.
        """
        files = self._folder.files(arguments.collection_name(name))
        self._check_replaceable(name, replace)
        with backups.reading(file) as source:
            size = os.fstat(source.fileno()).st_size if source is not file else 0
            with files.drafting(4 * size) as draft:
                backups.fill_from_archive(draft, source)
                with self._lock:
                    self._check_replaceable(name, replace)
                    if (old := self._collections.get(name)) is not None:
                        old._close(
                            UnavailableError(f"the collection {name!r} was restored; get it again")
                        )
                    try:
                        files.publish(draft)
                    except BaseException:
                        if old is not None:
                            self._open(name)
                        raise
                    self._unavailable.pop(name, None)
                    files.remove_old_generations()
                    return self._adopt(name, draft)

    def collection(self, name: str) -> Collection:
        if isinstance(name, str) and (found := self._collections.get(name)) is not None:
            return found
        self._check_open()
        if (error := self._unavailable.get(arguments.collection_name(name))) is not None:
            raise UnavailableError(error.detail, error.code)
        raise _not_found(name)

    def list_collections(self) -> list[CollectionInfo]:
        """In order of name. A collection that could not be opened is left out."""
        self._check_open()
        found = []
        for _, collection in sorted(self._collections.items()):
            with suppress(NotFoundError):  # deleted meanwhile
                found.append(collection.info())
        return found

    def unavailable_collections(self) -> dict[str, str]:
        """The collections that could not be opened, each with the reason."""
        return {name: error.detail for name, error in sorted(self._unavailable.items())}

    def delete_collection(self, name: str) -> None:
        """Delete a collection and its files, also a damaged one."""
        with self._lock:
            self._check_open()
            if self._unavailable.pop(arguments.collection_name(name), None) is None:
                self.collection(name)._close(_not_found(name))
                del self._collections[name]
            self._folder.files(name).remove()

    def close(self) -> None:
        """Wait for calls in progress, and release the folder. All writes are already on disk."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            collections, self._collections = self._collections, {}
            for collection in collections.values():
                collection._close(UnavailableError("the database is closed", "closed"))
            self._caretaker.stop()
            self._pool.shutdown()
            self._folder.close()
        atexit.unregister(self.close)

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError("the database is closed", "closed")

    def _check_replaceable(self, name: str, replace: bool) -> None:
        self._check_open()
        if not replace and (name in self._collections or name in self._unavailable):
            raise name_taken(name)

    def _adopt_file(self, name: str, file: Path) -> None:
        with self._lock:
            self._folder.files(arguments.collection_name(name)).adopt(file)
            self._open(name)

    def _adopt(self, name: str, store: Store) -> Collection:
        ledger = Ledger(name, self._folder.files(name), store)
        self._collections[name] = Collection(ledger, self._pool, self._threads, self._caretaker)
        return self._collections[name]

    def _open(self, name: str) -> None:
        files = self._folder.files(name)
        try:
            self._adopt(name, files.open())
            files.remove_old_generations()
        except (OrthoplexError, OSError) as error:
            code = error.code if isinstance(error, UnavailableError) else "collection_damaged"
            is_named = str(error).startswith(f"the collection {name!r}")
            detail = (
                str(error) if is_named else f"the collection {name!r} cannot be opened: {error}"
            )
            self._collections.pop(name, None)
            self._unavailable[name] = UnavailableError(detail, code)
            logger.error("%s", detail)
