"""The catalog: each collection's name, uid and settings, in JetStream's key-value store."""

import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from orthoplex_index import NotFoundError
from orthoplex_index.schema.arguments import collection_name
from orthoplex_index.schema.settings import CollectionSettings
from orthoplex_index.schema.space import Space
from orthoplex_server.cluster.broker import Broker, UncertainSwapError


@dataclass(frozen=True)
class Entry:
    """Nodes know a collection by `uid` alone, so a name can pass to a new one at a stroke."""

    uid: str
    settings: dict[str, Any]

    @classmethod
    def new(cls, settings: CollectionSettings) -> "Entry":
        return cls(uuid.uuid4().hex, settings.model_dump(exclude_none=True))

    @cached_property
    def space(self) -> Space:
        return Space(self.settings["metric"], self.settings["dim"])

    def to_json(self) -> dict[str, Any]:
        return {"uid": self.uid, "settings": self.settings}


class Catalog:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.cache: dict[str, Entry] = {}  # good for reads: a node says when a uid has been dropped
        self._version: tuple[int, ...] = ()

    async def refresh(self) -> None:
        """No node knows that a uid was lost when NATS is put back to a backup."""
        version = await self._broker.version(f"KV_{self._broker.name}-catalog")
        if version != self._version:
            for name in list(self.cache):
                await self.look_up(name)
            self._version = version

    async def look_up(self, name: str) -> tuple[Entry | None, int]:
        value, revision = await self._broker.read(f"collection.{collection_name(name)}")
        self.cache.pop(name, None)
        if value is not None:
            self.cache[name] = Entry(**value)
        return self.cache.get(name), revision

    async def current(self, name: str) -> tuple[Entry, int]:
        entry, revision = await self.look_up(name)
        if entry is None:
            raise NotFoundError(f"there is no collection {name!r}", "collection_not_found")
        return entry, revision

    async def compare_and_swap(self, name: str, entry: Entry | None, revision: int) -> bool:
        self.cache.pop(name, None)
        return await self._broker.compare_and_swap(
            f"collection.{name}", entry and entry.to_json(), revision
        )

    async def fence(self, name: str) -> None:
        """Make every swap fail that began with an earlier look-up."""
        entry, revision = await self.look_up(name)
        with suppress(UncertainSwapError):  # if it fails, another has done as much
            await self.compare_and_swap(name, entry, revision)

    async def names(self) -> list[str]:
        """In order, with some whose collections were dropped."""
        return await self._broker.keys("collection")
