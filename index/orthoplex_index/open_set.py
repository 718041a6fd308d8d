"""The open set: the collections whose files are open, and the choice of which to close.

Files and address space belong to the process, so all its catalogs share one set.
"""

import ctypes
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from typing import Protocol

from orthoplex_index.collection import Collection
from orthoplex_index.errors import UnavailableError
from orthoplex_index.maintenance.jobs import return_freed_memory
from orthoplex_index.storage import open_files

OUT_OF_RESOURCES = "out_of_resources"
MOST_OPEN = 512  # each maps 64 GiB, so these take a quarter of the address space
MOST_IN_USE = 1024
LARGE_BYTES = 8 << 20
IDLE_SECONDS = 60.0

_LARGE_SHARE = 0.75  # of the budget; the rest stays for small collections to take turns in
_FEW = 16  # open collections, for which the allocator is left as it is
_BYTES_A_ROW = 200  # of its id and its part of the index, roughly
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc


class Owner(Protocol):
    def close_if_idle(self, collection: Collection) -> None:
        """Close its file and discard it from the set, unless it is in use. This never waits."""


@dataclass(slots=True)
class _Member:
    collection: Collection
    owner: Owner
    last_used: float = field(default_factory=time.monotonic)

    @property
    def is_large(self) -> bool:
        state = self.collection._state
        return state.loaded_rows * (4 * state.space.width + _BYTES_A_ROW) >= LARGE_BYTES


def budget() -> int:
    """How many collections stay open. Half the files are left for sockets and all else."""
    return max(1, min(MOST_OPEN, open_files.file_limit() // 2 // open_files.FILES_A_STORE))


@cache
def _map_large_allocations() -> None:
    """LMDB allocates 3 MiB for each open file, and touches little of it.

    That costs nothing in a mapping of its own. But once one such block has been freed, glibc would
    take the next ones from its heap, and fill them with zeros.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 1 << 20)
        mallopt(_M_TRIM_THRESHOLD, 8 << 20)  # or it would stay where it is, perhaps at 128 KiB


def _refusal(cause: object) -> UnavailableError:
    return UnavailableError(
        f"no more collections can be opened now: {cause}; try again", OUT_OF_RESOURCES
    )


class OpenSet:
    """It has no lock: threads that open at once may each go one past the budget."""

    def __init__(self) -> None:
        self._members: dict[Collection, _Member] = {}
        # This runs after the child has disowned their stores, which must not be freed before.
        os.register_at_fork(after_in_child=self._members.clear)

    def add(self, collection: Collection, owner: Owner) -> None:
        self._members[collection] = _Member(collection, owner)
        if len(self._members) > _FEW:
            _map_large_allocations()

    def discard(self, collection: Collection) -> None:
        self._members.pop(collection, None)

    @contextmanager
    def room(self) -> Iterator[None]:
        """For a block that opens a store. A lack of files or memory in it becomes a refusal."""
        if not self._shrink_below(budget()):
            if not open_files.has_spare_files():
                limit = open_files.file_limit()
                raise _refusal(f"the process is at its limit of {limit:,} open files (ulimit -n)")
            if len(self._members) >= MOST_IN_USE:
                raise _refusal(f"{MOST_IN_USE:,} are in use at once")
        try:
            yield
        except Exception as error:
            if not open_files.is_shortage(error):
                raise
            self._shrink_below(len(self._members) // 2 + 1)  # so that the next try has room
            raise _refusal(str(error) or "there is not enough memory") from error

    def close_idle(self, owner: Owner) -> bool:
        """Close an owner's small collections that have long been unused. False if none is left."""
        now = time.monotonic()
        small = [each for each in self._by_last_use() if each.owner is owner and not each.is_large]
        if idle := [each for each in small if now - each.last_used >= IDLE_SECONDS]:
            for member in idle:
                owner.close_if_idle(member.collection)
            return_freed_memory()
        return any(each.collection in self._members for each in small)

    def _shrink_below(self, count: int) -> bool:
        def has_room() -> bool:
            return len(self._members) < count and open_files.has_spare_files()

        if has_room():
            return True
        members = self._by_last_use()
        large = [each for each in members if each.is_large]
        surplus = max(len(large) - int(_LARGE_SHARE * budget()), 0)
        small = (each for each in members if not each.is_large)
        for group in (large[:surplus], small, large[surplus:]):
            for member in group:
                member.owner.close_if_idle(member.collection)
                if member.collection not in self._members and has_room():
                    return True
        return False

    def _by_last_use(self) -> list[_Member]:
        """Least recently used first. A query only sets a flag, which is cheaper than a clock."""
        members, now = list(self._members.copy().values()), time.monotonic()
        for member in members:
            if (state := member.collection._state).was_used:
                state.was_used, member.last_used = False, now
        return sorted(members, key=attrgetter("last_used"))


OPEN_SET = OpenSet()
