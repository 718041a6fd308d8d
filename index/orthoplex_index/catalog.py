"""The catalog: the open collections of a data folder.

All of a process's `Database` objects on one folder share one catalog.
"""

import atexit
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from weakref import WeakSet

from orthoplex_index.collection import Collection
from orthoplex_index.concurrency.forks import disown_in_children
from orthoplex_index.errors import (
    OrthoplexError,
    UnavailableError,
    closed,
    folder_removed,
    forked,
)
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.state.collection_state import CollectionState
from orthoplex_index.storage.folder import DataFolder
from orthoplex_index.storage.store import Store

logger = logging.getLogger("orthoplex")


class Catalog:
    """One folder's collections, with the thread pool and the scheduler that they share."""

    def __init__(self, path: Path, threads: int) -> None:
        self.lock = threading.Lock()  # for changes to the set of collections
        self.collections: dict[str, Collection] = {}
        self.unavailable: dict[str, UnavailableError] = {}
        self.gone: UnavailableError | None = None  # once it is closed: the reason
        self.users: WeakSet[object] = WeakSet()
        self.folder = DataFolder(path)
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads, "orthoplex")
        self.scheduler = Scheduler()
        disown_in_children(self)
        atexit.register(self.close)
        try:
            for name in self.folder.names():
                self.open(name)
        except BaseException:
            self.close()
            raise

    def adopt(self, name: str, store: Store) -> Collection:
        state = CollectionState(name, self.folder.files(name), store)
        self.collections[name] = Collection(state, self._pool, self._threads, self.scheduler)
        return self.collections[name]

    def open(self, name: str) -> None:
        files = self.folder.files(name)
        try:
            self.adopt(name, files.open())
            files.remove_old_generations()
        except (OrthoplexError, OSError) as error:
            code = error.code if isinstance(error, UnavailableError) else "collection_damaged"
            is_named = str(error).startswith(f"the collection {name!r}")
            detail = (
                str(error) if is_named else f"the collection {name!r} cannot be opened: {error}"
            )
            self.collections.pop(name, None)
            self.unavailable[name] = UnavailableError(detail, code)
            logger.error("%s", detail)

    def is_in_place(self) -> bool:
        """Whether its path still leads to the folder, and to every collection."""
        with self.lock:
            return self.folder.is_in_place() and all(
                self.folder.files(name).folder.exists()
                for name in (*self.collections, *self.unavailable)
            )

    def close(self, reason: UnavailableError | None = None) -> None:
        with self.lock:
            if self.gone is not None:
                return
            self.gone = reason or closed()
            collections, self.collections = self.collections, {}
            for collection in collections.values():
                collection._close(self.gone)
            self.scheduler.stop()
            self._pool.shutdown()
            self.folder.close()
        atexit.unregister(self.close)

    def disown(self) -> None:
        self.lock, self.gone = threading.Lock(), self.gone or forked()


class OpenCatalogs:
    """The catalogs of this process.

    A catalog closes with its last user. A user that is garbage collected no longer counts as one.
    """

    def __init__(self) -> None:
        self.disown()

    def disown(self) -> None:
        self._lock = threading.Lock()
        self._catalogs: list[Catalog] = []

    def acquire(self, user: object, path: Path, threads: int) -> Catalog:
        disown_in_children(self)
        with self._lock:
            for catalog in self._catalogs:
                if catalog.gone is None and not catalog.is_in_place():
                    catalog.close(folder_removed(catalog.folder.path))
            self._catalogs = [each for each in self._catalogs if each.gone is None]
            found = next((each for each in self._catalogs if each.folder.is_at(path)), None)
            if found is None:
                self._catalogs.append(found := Catalog(path, threads))
            found.users.add(user)
            return found

    def release(self, user: object, catalog: Catalog) -> None:
        with self._lock:
            catalog.users.discard(user)
            if not catalog.users:
                catalog.close()
