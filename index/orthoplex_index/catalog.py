"""The catalog: the collections of a data folder, which it opens as they are needed.

All of a process's `Database` objects on one folder share one catalog.
"""

import atexit
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from weakref import WeakSet, WeakValueDictionary

from orthoplex_index.collection import Collection
from orthoplex_index.concurrency.forks import disown_in_children
from orthoplex_index.concurrency.locks import if_free
from orthoplex_index.errors import (
    NotFoundError,
    OrthoplexError,
    UnavailableError,
    closed,
    folder_removed,
    forked,
)
from orthoplex_index.maintenance.jobs import return_freed_memory
from orthoplex_index.maintenance.scheduler import Scheduler
from orthoplex_index.open_set import OPEN_SET, OUT_OF_RESOURCES, budget
from orthoplex_index.state.collection_state import CollectionState
from orthoplex_index.storage.folder import DataFolder
from orthoplex_index.storage.open_files import is_shortage
from orthoplex_index.storage.store import Store
from orthoplex_index.summary import Summary

logger = logging.getLogger("orthoplex")

SWEEP_SECONDS = 5.0  # between looks for idle collections

_NAME_LOCKS = 64
_STEP_SECONDS = 0.02


def _not_found(name: str) -> NotFoundError:
    return NotFoundError(f"there is no collection {name!r}", "collection_not_found")


class Catalog:
    """One folder's collections, with the thread pool and the scheduler that they share.

    A name has at most one `Collection`, which lives while it is open or a user holds it. It is made
    and ended under the name's lock. Locks are taken in this order: the catalog's, a name's, and
    then a collection's own.
    """

    def __init__(self, path: Path, threads: int) -> None:
        self.lock = threading.Lock()  # for changes to the set of collections
        self.unavailable: dict[str, UnavailableError] = {}
        self.gone: UnavailableError | None = None  # once it is closed: the reason
        self.users: WeakSet[object] = WeakSet()
        self.folder = DataFolder(path)
        # Every available collection, with its packed summary if it is closed and that is known.
        self._summaries: dict[str, bytes | None] = {}
        self._collections: WeakValueDictionary[str, Collection] = WeakValueDictionary()
        self._name_locks = [threading.RLock() for _ in range(_NAME_LOCKS)]
        self._backlog: set[str] = set()  # closed, and perhaps in need of maintenance
        self._survey_lock = threading.Lock()  # two at once would only contend for the GIL
        self._next_sweep = 0.0
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads, "orthoplex")
        self.scheduler = Scheduler()
        disown_in_children(self)
        atexit.register(self.close)
        try:
            self._summaries = dict.fromkeys(names := self.folder.names())
            for name in () if self._is_crowded() else names:
                with suppress(UnavailableError):  # it is listed as such, or else is opened later
                    self.collection(name)
            self._queue([name for name in names if name not in self._collections])
        except BaseException:
            self.close()
            raise

    def __contains__(self, name: str) -> bool:
        return name in self._summaries or name in self.unavailable

    def names(self) -> list[str]:
        """In order, with those that are unavailable."""
        return sorted(self._summaries.copy() | self.unavailable.copy())

    def check_open(self) -> None:
        if (gone := self.gone) is not None:
            raise UnavailableError(gone.detail, gone.code)

    def if_open(self, name: str) -> Collection | None:
        """The collection, if its file is open. This never waits."""
        found = self._collections.get(name)
        return found if found is not None and found._state.is_loaded else None

    def collection(self, name: str) -> Collection:
        """The collection, which is opened if need be."""
        if (found := self._collections.get(name)) is None:
            with self._lock_of(name):
                if (found := self._collections.get(name)) is None:
                    with self._opening(name) as store:
                        found = self._adopt(name, store)
        found._state.ensure_loaded()
        return found

    def summary(self, name: str) -> Summary:
        """The collection is opened only if no summary of its file, as that is now, was saved."""
        is_closed = self.if_open(name) is None
        if is_closed and (packed := self._summaries.get(name) or self._saved_summary(name)):
            return Summary.unpacked(packed)
        collection = self.collection(name)
        return Summary(collection.info(), collection._state.position, False)

    def summaries(self) -> Iterator[Summary]:
        """In order of name, without the collections that cannot be opened."""
        self.survey()
        for name in sorted(self._summaries.copy()):
            with self._unless_lost(name):
                yield self.summary(name)

    def survey(self) -> None:
        """Get the summary of each collection that has not been looked at, or find it damaged."""
        if self.gone is not None:
            return
        with self._survey_lock:
            for name, packed in self._summaries.copy().items():
                if packed is None and name not in self._collections:
                    with self._unless_lost(name):
                        self.summary(name)

    def publish(self, name: str, draft: Store) -> Collection:
        """Make a draft the collection, in place of any of that name. The caller holds `lock`."""
        files = self.folder.files(name)
        with self._lock_of(name):
            self._end(name, UnavailableError(f"the collection {name!r} was restored; get it again"))
            if name in self._summaries:
                self._summaries[name] = None
            try:
                files.publish(draft)
                files.remove_old_generations()
            except BaseException:
                draft.close()  # before another thread may open the collection
                raise
            self._summaries[name] = None  # listed, even if it fails to load
            self.unavailable.pop(name, None)
            return self._adopt(name, draft)

    def adopt_file(self, name: str, file: Path) -> None:
        """Move in the file of a collection that does not exist yet. The caller holds `lock`."""
        self.folder.files(name).adopt(file)
        self._summaries[name] = None
        with self._unless_lost(name):
            self.collection(name)

    def delete(self, name: str) -> None:
        """The caller holds `lock`."""
        if name not in self:
            raise _not_found(name)
        with OPEN_SET.room(), self._lock_of(name):
            was_open = self.if_open(name) is not None
            self._end(name, _not_found(name))
            self._summaries.pop(name, None)
            self.unavailable.pop(name, None)
            self.folder.files(name).remove()
        if was_open:
            return_freed_memory()

    def close_if_idle(self, collection: Collection) -> None:
        name, state, maintenance = collection.name, collection._state, collection._maintenance
        with (
            suppress(OrthoplexError),  # it stays open, and its own users will hear why
            maintenance.locked_if_idle() as has_no_job,
            state.locked_if_idle() as has_no_writer,
        ):
            if not (has_no_job and has_no_writer):
                return
            info = replace(collection.info(), memory_bytes=0)
            summary = Summary(info, state.position, maintenance.will_be_due())
            if state.unload():
                self._summaries[name] = packed = summary.packed()
                OPEN_SET.discard(collection)
                maintenance.release_memory()
                state.files.save_summary(packed)
                if summary.needs_maintenance:
                    self._queue([name])

    def step(self, visit_others: Callable[[float], None], most_points: float) -> bool:
        """The scheduler's work for the catalog itself. False once there is no more to come."""
        started = time.monotonic()
        while self._backlog and self.gone is None and time.monotonic() < started + _STEP_SECONDS:
            if self._survey_lock.locked() or not self._take_from_backlog():
                break
        has_more = self.gone is None and self._is_crowded()
        if has_more and started >= self._next_sweep:
            self._next_sweep = started + SWEEP_SECONDS
            has_more = OPEN_SET.close_idle(self)
        return has_more or (self.gone is None and bool(self._backlog))

    def is_in_place(self) -> bool:
        """Whether its path still leads to the folder, and to every collection."""
        with self.lock:
            try:
                return self.folder.is_in_place() and {*self.names()} <= {*self.folder.names()}
            except OSError as error:
                return is_shortage(error)

    def close(self, reason: UnavailableError | None = None) -> None:
        with self.lock:
            if self.gone is not None:
                return
            self.gone = reason or closed()
            for lock in self._name_locks:
                with lock:  # whoever takes it next sees `gone`, and opens nothing
                    pass
            for name in self.names():
                self._end(name, self.gone)
            self.scheduler.stop()
            self._summaries, self._backlog = {}, set()
            self._pool.shutdown()
            self.folder.close()
        atexit.unregister(self.close)

    def disown(self) -> None:
        self.lock, self.gone = threading.Lock(), self.gone or forked()

    def _lock_of(self, name: str) -> "threading.RLock":
        return self._name_locks[hash(name) % _NAME_LOCKS]

    def _is_crowded(self) -> bool:
        return len(self._summaries) > budget()

    def _check_available(self, name: str) -> None:
        self.check_open()
        is_listed = name in self._summaries
        if (error := self.unavailable.get(name)) is not None:
            raise UnavailableError(error.detail, error.code)
        if not is_listed:
            raise _not_found(name)

    @contextmanager
    def _unless_lost(self, name: str) -> Iterator[None]:
        """Pass over a collection that turns out to be damaged, or is deleted meanwhile."""
        try:
            yield
        except OrthoplexError as error:
            if not (isinstance(error, NotFoundError) or name in self.unavailable):
                raise

    def _saved_summary(self, name: str) -> bytes | None:
        with self._lock_of(name):
            self._check_available(name)
            if name in self._collections:  # it was opened meanwhile
                return None
            packed = self._summaries.get(name) or self.folder.files(name).saved_summary()
            self._summaries[name] = packed
            return packed

    @contextmanager
    def _opening(self, name: str) -> Iterator[Store]:
        """The collection's store, for the block to load. Any fault in it makes it unavailable."""
        self._check_available(name)
        self.folder.check_in_place()
        files, was_open_before = self.folder.files(name), self._summaries.get(name) is not None
        with OPEN_SET.room():
            try:
                store = files.open(is_synced=was_open_before)
                try:
                    yield store
                except BaseException:
                    store.close()
                    raise
            except (OrthoplexError, OSError) as error:
                if is_shortage(error):
                    raise
                raise self._set_aside(name, error) from error
        if not was_open_before:
            with suppress(OrthoplexError, OSError):  # they only take up room
                files.remove_old_generations()

    def _set_aside(self, name: str, error: Exception) -> UnavailableError:
        code = error.code if isinstance(error, UnavailableError) else "collection_damaged"
        is_named = str(error).startswith(f"the collection {name!r}")
        detail = str(error) if is_named else f"the collection {name!r} cannot be opened: {error}"
        self.unavailable[name] = UnavailableError(detail, code)
        self._summaries.pop(name, None)
        self.folder.files(name).discard_summary()  # so that the next start looks at the file
        logger.error("%s", detail)
        return UnavailableError(detail, code)

    def _adopt(self, name: str, store: Store) -> Collection:
        state = CollectionState(name, self.folder.files(name), store, self._reload)
        collection = Collection(state, self._pool, self._threads, self.scheduler)
        self._collections[name] = collection
        self._admit(collection)
        return collection

    def _reload(self, state: CollectionState) -> None:
        """Open a closed collection for a user who has kept it. The state's lock is held."""
        collection = self._collections.get(state.name)
        if collection is None or collection._state is not state:  # the file may have a new owner
            raise UnavailableError(f"the collection {state.name!r} was closed; get it again")
        with self._opening(state.name) as store:
            state.load_again(store)
        self._admit(collection)
        self.scheduler.watch(state.name, collection._maintenance)

    def _admit(self, collection: Collection) -> None:
        self._summaries[collection.name] = None
        OPEN_SET.add(collection, self)
        if self._is_crowded():
            self._watch_self()

    def _end(self, name: str, reason: OrthoplexError) -> None:
        if (collection := self._collections.get(name)) is not None:
            collection._close(reason)
            OPEN_SET.discard(collection)
            del self._collections[name]

    def _queue(self, names: list[str]) -> None:
        self._backlog.update(names)
        if names:
            self._watch_self()

    def _watch_self(self) -> None:
        self.scheduler.watch(str(self.folder.path), self)

    def _take_from_backlog(self) -> bool:
        """Open one collection if it needs maintenance. False if the next should wait its turn."""
        name = self._backlog.pop()
        # Whoever has the lock may be waiting for the very job that has paused for this.
        with if_free(self._lock_of(name)) as is_taken:
            try:
                if not is_taken:
                    self._backlog.add(name)
                elif self.summary(name).needs_maintenance:
                    self.collection(name)
                else:
                    return True
            except (NotFoundError, UnavailableError) as error:
                if error.code != OUT_OF_RESOURCES:
                    return True
                self._backlog.add(name)
                raise
        return False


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
