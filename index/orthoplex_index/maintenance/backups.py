"""Backup and restore: writing a collection as an archive, and filling a store from one."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import orjson

from orthoplex_index.errors import InvalidRequestError, UnavailableError
from orthoplex_index.metadata.documents import to_json
from orthoplex_index.points.ids import NO_ROW, pack
from orthoplex_index.points.log import NewRows, PointLog
from orthoplex_index.points.view import Points
from orthoplex_index.schema import arguments
from orthoplex_index.schema.settings import CollectionSettings, collection_settings
from orthoplex_index.schema.space import Space
from orthoplex_index.state.collection_state import CollectionState, put_settings
from orthoplex_index.storage.archive import Batch, corrupt, read_frames, write_frames
from orthoplex_index.storage.store import Store

_FRAME_BYTES = 4 << 20
_FIRST_ROWS, _MOST_ROWS = 16, 4096


def _frames_of(points: Points) -> Iterator[bytes]:
    start, step = 0, _FIRST_ROWS
    while start < points.count:
        # The store is entered for one frame at a time, so a slow reader holds nobody up.
        if not points.store.enter():
            raise UnavailableError("the collection was closed or deleted during its backup")
        try:
            rows = points.scroll_order[0][start : start + step]
            batch = Batch(
                points.ids.encoded(rows), points.read_vectors(rows), points.read_documents(rows)
            )
        finally:
            points.store.leave()
        frame = batch.packed()
        yield frame
        start, step = start + step, min(step * _FRAME_BYTES // len(frame) + 1, 2 * step, _MOST_ROWS)


def archive_of(state: CollectionState) -> Iterator[bytes]:
    """The collection as it is when the first piece is asked for. Writes go on meanwhile."""
    with state.holding() as points:
        header = {"settings": state.settings.model_dump(exclude_none=True), "count": points.count}
        yield from write_frames(header, _frames_of(points))


def _checked_document(text: bytes | None) -> bytes | None:
    if text is None:
        return None
    if not isinstance(document := orjson.loads(text), dict):
        raise ValueError("metadata must be an object")
    return to_json(document, "metadata", "invalid_metadata")


def _checked(batch: Batch, space: Space) -> Batch:
    """Check a batch as an upsert would: checksums prove nothing about who wrote an archive."""
    try:
        ids = arguments.point_ids([each.decode() for each in batch.ids])
        vectors = space.encode(space.decode(batch.vectors))
        return Batch(ids, vectors, list(map(_checked_document, batch.documents)))
    except ValueError as error:
        raise corrupt(f"a point is not valid: {error}") from None


def _settings_in(header: dict[str, Any]) -> CollectionSettings:
    try:
        return collection_settings(**header["settings"])
    except (KeyError, TypeError, InvalidRequestError) as error:
        raise corrupt(f"its settings are not valid: {error}") from None


def read_archive(source: BinaryIO) -> tuple[CollectionSettings, Iterator[Batch]]:
    """An archive's settings and batches. It is known to be whole only once those run out."""
    header, frames = read_frames(source)
    settings = _settings_in(header)

    def batches() -> Iterator[Batch]:
        space, count = Space(settings.metric, settings.dim), 0
        for frame in frames:
            yield (batch := _checked(Batch.unpacked(frame, space.width), space))
            count += len(batch.ids)
        if header.get("count") not in (None, count):
            raise corrupt("it does not hold as many points as its header says")

    return settings, batches()


def fill_from_archive(draft: Store, source: BinaryIO) -> None:
    settings, batches = read_archive(source)
    put_settings(draft, settings)
    log = PointLog(draft, Space(settings.metric, settings.dim))
    for batch in batches:
        ids, serials = pack(batch.ids), np.arange(len(batch.ids)) + log.next_serial
        if len(set(batch.ids)) < len(batch.ids) or (log.points.find(ids) != NO_ROW).any():
            raise corrupt("an id is there twice")
        log.write(NewRows(ids, batch.vectors, batch.documents, serials))
