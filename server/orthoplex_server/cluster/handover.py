"""Gives a name to another collection, or to none, so that a router's death leaves no data behind.

Before a uid can be nameless on the nodes, a note in the catalog says so. Its router settles the
note: it drops the uid unless the name leads to it. Any router does that for a note left untouched.
"""

import time
import uuid
from dataclasses import dataclass

from orthoplex_index import UnavailableError
from orthoplex_server.cluster.broker import Broker, UncertainSwapError
from orthoplex_server.cluster.catalog import Catalog, Entry
from orthoplex_server.cluster.shards import Shards

ABANDONED_SECONDS = 120.0  # far more than a living router lets pass between two renewals
_PREFIX = "loose"


@dataclass
class Note:
    name: str
    entry: Entry
    key: str
    revision: int = 0


class Handovers:
    def __init__(self, broker: Broker, catalog: Catalog, shards: Shards) -> None:
        self._broker, self._catalog, self._shards = broker, catalog, shards
        self._first_seen: dict[tuple[str, int], float] = {}  # of notes, by key and revision

    async def note(self, name: str, entry: Entry) -> Note:
        await self.renew(note := Note(name, entry, f"{_PREFIX}.{uuid.uuid4().hex}"))
        return note

    async def renew(self, note: Note) -> None:
        if not await self._take(note):
            raise UnavailableError(f"the change to {note.name!r} took too long; try again")

    async def _take(self, note: Note) -> bool:
        """False if another router has touched the note."""
        value = {"name": note.name, "entry": note.entry.described(), "mark": uuid.uuid4().hex}
        await self._broker.swap(note.key, value, note.revision)
        found, revision = await self._broker.read(note.key)
        if found == value:
            note.revision = revision
        return bool(found == value)

    async def hand_over(
        self, name: str, old: Entry | None, revision: int, new: Note | None
    ) -> bool:
        """False if the name has changed since that revision. The caller settles `new`."""
        leaving = None if old is None else await self.note(name, old)
        if new is not None:
            await self.renew(new)
        try:
            is_done = await self._catalog.swap(name, None if new is None else new.entry, revision)
        except UncertainSwapError:
            if new is not None:  # it may have had the name and been dropped, so no second try
                raise
            is_done = False
        if leaving is not None:
            await self.settle(leaving)
        return is_done

    async def settle(self, note: Note) -> None:
        named, _ = await self._catalog.look_up(note.name)
        if named is None or named.uid != note.entry.uid:
            await self._shards.write_all(note.entry, "drop")
        await self._broker.forget(note.key)

    async def sweep(self, patience: float = ABANDONED_SECONDS) -> None:
        now, earlier, self._first_seen = time.monotonic(), self._first_seen, {}
        for key in (f"{_PREFIX}.{each}" for each in await self._broker.keys(_PREFIX)):
            value, revision = await self._broker.read(key)
            since = self._first_seen[key, revision] = earlier.get((key, revision), now)
            if value is not None and now - since > patience:
                note = Note(value["name"], Entry(**value["entry"]), key, revision)
                if await self._take(note):
                    # Its router may only be frozen. Now it can neither renew nor finish its swap.
                    await self._catalog.fence(note.name)
                    await self.settle(note)
