"""What can be wrong with a file, and the limit on one record."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

RECORD_LIMIT = 1 << 26  # characters or bytes, after decompression


class FileError(Exception):
    def __init__(self, cause: str, place: str | None = None) -> None:
        super().__init__(f"{place}: {cause}" if place else cause)


class NoVectorError(FileError):
    pass


def too_large(place: str) -> FileError:
    return FileError(f"it is over the limit of {RECORD_LIMIT >> 20} MiB for one record", place)


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    try:
        yield
    except FileError as error:
        raise type(error)(str(error), place) from None


def import_optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        remedy = 'install the extra orthoplex[files], by `pip install ".[files]"` in its source'
        raise FileError(f"{purpose} needs {package}: {remedy}") from None
