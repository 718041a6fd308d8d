"""The entry point for reading a file: it detects the format and yields the rows."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from orthoplex_server.files import arrays, delimited, lines
from orthoplex_server.files.source import FileError, Row, Source

_READERS: dict[str, Callable[[Source], Iterator[Row]]] = {
    "npy": arrays.read_npy,
    "fvecs": partial(arrays.read_vecs, "<f4"),
    "bvecs": partial(arrays.read_vecs, "u1"),
    "hdf5": arrays.read_hdf5,
    "parquet": arrays.read_parquet,
    "jsonl": lines.read_json_lines,
    "csv": delimited.read_delimited,
    "tsv": delimited.read_delimited,
    "words": lines.read_words,
}
_SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
_ALIASES = {
    "ndjson": "jsonl",
    "json": "jsonl",
    "h5": "hdf5",
    "vec": "words",
    "word2vec": "words",
    "glove": "words",
}


def format_named(path: Path, given: str | None) -> str:
    name = (given or path.name.lower().removesuffix(".gz").rpartition(".")[2]).lower()
    return _ALIASES.get(name, name)


def _format_of(source: Source) -> str:
    named = format_named(source.path, source.options.format)
    if source.options.format is not None:
        if named not in _READERS:
            raise FileError(f"--format must be one of {', '.join(_READERS)}")
        return named
    start = source.start(8)
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    if start.startswith(b"PK\x03\x04") or named in ("bin", "pkl", "pickle", "pt", "xls"):
        raise FileError(
            f"this kind of file cannot be read; save it as one of {', '.join(_READERS)}"
        )
    if named in _READERS:
        return named
    with source.text() as text:
        is_json = text.read(4096).lstrip().startswith("{")
    return "jsonl" if is_json else "words" if lines.looks_like_words(source) else "csv"


def read_rows(source: Source) -> Iterator[Row]:
    try:
        yield from _READERS[_format_of(source)](source)
    except (EOFError, zlib.error, OSError) as error:
        raise FileError(f"it is damaged or cut short: {error}") from None
