"""Salvage: a backup of what survives in a damaged collection, and an account of the rest."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from orthoplex_index.errors import InvalidRequestError
from orthoplex_index.schema.settings import CollectionSettings, collection_settings
from orthoplex_index.schema.space import Space
from orthoplex_index.storage.archive import Batch, write_frames, writing
from orthoplex_index.storage.pages import PageFile
from orthoplex_index.storage.recovered_chunks import inferred_width
from orthoplex_index.storage.recovered_rows import RecoveredRows, records
from orthoplex_index.storage.recovery import Recovery
from orthoplex_index.storage.store import check_format, damaged

_FRAME_BYTES = 4 << 20


@dataclass
class Salvage:
    """What a backup holds and lacks. The lists are of ids."""

    file: str
    saved: int = 0
    lost: list[str] = field(default_factory=list)  # their vector or metadata is damaged
    lost_without_id: int = 0
    presumed_deleted: list[str] = field(default_factory=list)  # left out, on unconfirmed evidence
    maybe_outdated: list[str] = field(default_factory=list)  # saved, perhaps deleted or replaced
    maybe_without_metadata: list[str] = field(default_factory=list)  # saved
    may_lack_last_writes: bool = False
    may_have_old_settings: bool = False
    assumed_settings: str | None = None  # if every copy of them is lost


def _chosen_rows(rows: RecoveredRows, report: Salvage) -> list[int]:
    """The last row of each id, if it is alive and whole. The report accounts for the others."""
    last: dict[str, int] = {}
    has_missed_deletions = False  # shown by two live rows with one id
    for row in range(rows.count):
        if row in rows.ids:
            id = rows.read(rows.ids[row]).decode()
            if id in last and not (rows.deleted[last[id]] or rows.may_be_deleted(last[id])):
                has_missed_deletions = True
            last[id] = row
        elif not (rows.deleted[row] or rows.presumed_deleted[row]):
            report.lost_without_id += 1
    chosen = []
    for id, row in last.items():
        if rows.deleted[row]:
            continue
        if rows.presumed_deleted[row]:
            report.presumed_deleted.append(id)
        elif row not in rows.vectors or rows.has_lost_metadata(row):
            report.lost.append(id)
        else:
            chosen.append(row)
            parts = rows.ids[row], rows.vectors[row], rows.documents.get(row)
            is_current = all(each.is_current for each in parts if each)
            if has_missed_deletions or rows.may_be_deleted(row) or not is_current:
                report.maybe_outdated.append(id)
            if rows.may_lack_metadata(row):
                report.maybe_without_metadata.append(id)
    return sorted(chosen, key=rows.serials.__getitem__)


def _batches(rows: RecoveredRows, chosen: list[int]) -> Iterator[Batch]:
    points, size = [], 0
    for row in chosen:
        document = rows.read(rows.documents[row]) if row in rows.documents else None
        points.append((rows.read(rows.ids[row]), rows.read(rows.vectors[row]), document))
        size += sum(len(each or b"") for each in points[-1])
        if size >= _FRAME_BYTES or row == chosen[-1]:
            ids, vectors, documents = zip(*points, strict=True)
            matrix = np.frombuffer(b"".join(vectors), np.float32).reshape(len(ids), -1)
            yield Batch(list(ids), matrix, list(documents))
            points, size = [], 0


def _assumed_settings(
    rows: RecoveredRows, chosen: list[int], width: int, metric: str | None
) -> CollectionSettings:
    """The metric that was asked for, or else the first of the usual ones that suits the vectors."""
    for each in [metric] if metric else ["cosine", "euclidean", "hamming"]:
        settings = collection_settings(dim=32 * width if each == "hamming" else width, metric=each)
        if (space := Space(settings.metric, settings.dim)).width == width:
            with suppress(InvalidRequestError):
                for batch in _batches(rows, chosen):
                    space.encode(space.decode(batch.vectors.copy()))
                return settings
    raise damaged(f"its settings are lost, and its vectors do not suit {metric or 'any metric'}")


def salvage_file(source: Path, target: Path, metric: str | None = None) -> Salvage:
    """Write a backup of what survives in `source`, which is only read, and never by LMDB.

    `metric` is used if the file's settings are lost.
    """
    with source.open("rb") as opened:
        recovery = Recovery(PageFile(opened))
        for version in records(recovery, "format")[0]:
            check_format(version, "the file")
        versions, is_current = records(recovery, "settings")
        settings = CollectionSettings(**versions[-1]) if versions else None
        width = Space(settings.metric, settings.dim).width if settings else inferred_width(recovery)
        if width is None:
            raise damaged("neither its settings nor any chunk of points survives")
        rows = RecoveredRows(recovery, width)
        report = Salvage(str(target), may_lack_last_writes=not rows.is_count_known)
        report.saved = len(chosen := _chosen_rows(rows, report))
        report.may_have_old_settings = bool(versions) and not is_current
        if settings is None:
            settings = _assumed_settings(rows, chosen, width, metric)
            report.assumed_settings = f"dim {settings.dim}, metric {settings.metric}"
        header = {"settings": settings.model_dump(exclude_none=True), "count": report.saved}
        with writing(target) as file:
            file.writelines(write_frames(header, map(Batch.packed, _batches(rows, chosen))))
    return report
