"""Checks a data folder that no process has open."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from orthoplex_index.errors import OrthoplexError, UnavailableError
from orthoplex_index.ledger import read_settings
from orthoplex_index.points.ids import pack
from orthoplex_index.points.log import PointLog
from orthoplex_index.saved_index import load_index
from orthoplex_index.space import Space
from orthoplex_index.storage.folder import FORMAT_FILE, DataFolder
from orthoplex_index.storage.store import Store, damaged


@dataclass(frozen=True)
class Verdict:
    name: str
    count: int | None
    problem: str | None


def _checked_count(store: Store) -> int:
    settings = read_settings(store)
    points = PointLog(store, Space(settings.metric, settings.dim)).points
    with store.reading() as transaction:
        for _ in transaction.items("documents"):  # reading a value checks it
            pass
    if (points.find(pack(points.ids.encoded(points.alive.rows))) != points.alive.rows).any():
        raise damaged("two live rows have one id")
    try:
        load_index(store)
    except UnavailableError as error:
        raise damaged(f"its points are whole, and its index will be rebuilt: {error}") from None
    return points.count


def verify_folder(path: Path) -> Iterator[Verdict]:
    """Every page's structure and every value's checksum, a collection at a time."""
    if not (path / FORMAT_FILE).is_file():
        raise UnavailableError(f"{path} is not an Orthoplex data folder", "folder_unusable")
    with closing(DataFolder(path)) as folder:
        for name in folder.names():
            try:
                with closing(folder.files(name).open()) as store:
                    yield Verdict(name, _checked_count(store), None)
            except (OrthoplexError, OSError) as error:
                yield Verdict(name, None, str(error))
