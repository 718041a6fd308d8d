"""The intent log, which lets a drop or a restore be cleaned up after its router has died.

Both rebind a name in the catalog, and can leave a collection on the nodes that no name leads to.
So the router first records an intent with that collection's uid, and resolves it afterwards: it
drops the uid unless the name leads to it. Any router resolves an intent that is no longer renewed.
"""

import time
import uuid
from dataclasses import dataclass

from orthoplex_index import UnavailableError
from orthoplex_server.cluster.broker import Broker, UncertainSwapError
from orthoplex_server.cluster.catalog import Catalog, Entry
from orthoplex_server.cluster.shards import Shards

ABANDONED_SECONDS = 120.0  # far more than a living router lets pass between two renewals
_PREFIX = "loose"  # of intents' keys in the catalog; part of the stored format


@dataclass
class Intent:
    name: str
    entry: Entry
    key: str
    revision: int = 0


class IntentLog:
    def __init__(self, broker: Broker, catalog: Catalog, shards: Shards) -> None:
        self._broker, self._catalog, self._shards = broker, catalog, shards
        self._first_seen: dict[tuple[str, int], float] = {}  # of intents, by key and revision

    async def record(self, name: str, entry: Entry) -> Intent:
        await self.renew(intent := Intent(name, entry, f"{_PREFIX}.{uuid.uuid4().hex}"))
        return intent

    async def renew(self, intent: Intent) -> None:
        if not await self._claim(intent):
            raise UnavailableError(f"the change to {intent.name!r} took too long; try again")

    async def _claim(self, intent: Intent) -> bool:
        """False if another router has claimed the intent."""
        value = {"name": intent.name, "entry": intent.entry.to_json(), "mark": uuid.uuid4().hex}
        await self._broker.compare_and_swap(intent.key, value, intent.revision)
        found, revision = await self._broker.read(intent.key)
        if found == value:
            intent.revision = revision
        return bool(found == value)

    async def rebind(self, name: str, old: Entry | None, revision: int, new: Intent | None) -> bool:
        """False if the name has changed since that revision. The caller resolves `new`."""
        old_intent = None if old is None else await self.record(name, old)
        if new is not None:
            await self.renew(new)
        try:
            is_done = await self._catalog.compare_and_swap(
                name, None if new is None else new.entry, revision
            )
        except UncertainSwapError:
            if new is not None:  # it may have had the name and been dropped, so no second try
                raise
            is_done = False
        if old_intent is not None:
            await self.resolve(old_intent)
        return is_done

    async def resolve(self, intent: Intent) -> None:
        named, _ = await self._catalog.look_up(intent.name)
        if named is None or named.uid != intent.entry.uid:
            await self._shards.write_all(intent.entry, "drop")
        await self._broker.purge(intent.key)

    async def sweep(self, timeout: float = ABANDONED_SECONDS) -> None:
        now, earlier, self._first_seen = time.monotonic(), self._first_seen, {}
        for key in (f"{_PREFIX}.{each}" for each in await self._broker.keys(_PREFIX)):
            value, revision = await self._broker.read(key)
            since = self._first_seen[key, revision] = earlier.get((key, revision), now)
            if value is not None and now - since > timeout:
                intent = Intent(value["name"], Entry(**value["entry"]), key, revision)
                if await self._claim(intent):
                    # Its router may only be frozen. Now it can neither renew nor finish its swap.
                    await self._catalog.fence(intent.name)
                    await self.resolve(intent)
