"""The opening of a backup's file, which is given as a path or as an open binary file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

File = str | os.PathLike[str] | BinaryIO


@contextmanager
def reading(file: File) -> Iterator[BinaryIO]:
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as source:
            yield source
    else:
        yield file


@contextmanager
def writing(file: File) -> Iterator[BinaryIO]:
    """A file to write. A path is replaced atomically, once the new content is whole and synced."""
    if not isinstance(file, str | os.PathLike):
        yield file
        return
    partial = Path(f"{os.fspath(file)}.partial")
    try:
        with partial.open("wb") as target:
            yield target
            target.flush()
            os.fsync(target.fileno())
        partial.replace(file)
        with suppress(OSError):  # not every folder can be opened or synced
            folder = os.open(partial.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    finally:
        partial.unlink(missing_ok=True)
