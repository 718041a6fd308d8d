"""A summary: what is known of a collection without opening it."""

from dataclasses import astuple
from typing import NamedTuple

import orjson

from orthoplex_index.results import CollectionInfo


class Summary(NamedTuple):
    info: CollectionInfo
    position: int  # in a cluster's log
    needs_maintenance: bool  # and will get none until it is opened

    def packed(self) -> bytes:
        """The form in which it is stored, and kept in memory."""
        text = orjson.dumps([astuple(self.info), self.position, self.needs_maintenance])
        return bytes(memoryview(text))  # orjson's own buffer is several times as long

    @classmethod
    def unpacked(cls, packed: bytes) -> "Summary":
        info, position, needs_maintenance = orjson.loads(packed)
        return cls(CollectionInfo(*info), position, needs_maintenance)
