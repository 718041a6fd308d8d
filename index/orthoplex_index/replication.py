"""What a server needs beyond the public methods: writes with a place in a log, and copies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orthoplex_index.collection import Collection
from orthoplex_index.database import Database
from orthoplex_index.maintenance.backups import archive_of
from orthoplex_index.storage.archive import Batch


def applied(collection: Collection) -> int:
    """The log position of the last write that changed the collection."""
    return collection._state.position


def as_shard(collection: Collection, shards: int) -> Collection:
    """From now on its searches aim at the recall of all the shards' hits merged, not of its own."""
    collection._state.shards = shards
    return collection


@contextmanager
def at_position(collection: Collection, position: int) -> Iterator[None]:
    """A write made inside stores the position in its own transaction. One writer at a time."""
    collection._state.next_position = position
    try:
        yield
    finally:
        collection._state.next_position = None


def upsert_packed(collection: Collection, packed: bytes) -> int:
    """A batch that was checked before it entered the log."""
    state = collection._state
    batch = Batch.unpacked(packed, state.space.width)
    return collection._write(lambda: state.upsert(batch.ids, batch.vectors, batch.documents))


def archive_pieces(collection: Collection) -> Iterator[bytes]:
    """What `backup` writes, at the reader's pace."""
    return archive_of(collection._state)


def copy_file(collection: Collection, target: Path) -> None:
    """One moment of the collection, with its index and its position, as `adopt_file` takes it."""
    with collection._state.pin() as snapshot:
        snapshot.points.store.copy_to(target)


def adopt_file(database: Database, name: str, file: Path) -> None:
    """Move such a copy in, as a collection that does not exist yet."""
    database._adopt_file(name, file)
