"""The formats, and how a file's is told: by its first bytes, then its name, then its text."""

import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from orthoplex_server.files import arrays, columnar, copying, delimited, json_records, prose, words
from orthoplex_server.files.compression import compression_of, suffix_of
from orthoplex_server.files.decoding import start_of_text
from orthoplex_server.files.errors import FileError
from orthoplex_server.files.source import Row, Source
from orthoplex_server.files.spreadsheets import read_workbook


class Format(NamedTuple):
    """A format's reader, and the function that copies a file of it without some rows."""

    read: Callable[[Source], Iterator[Row]]
    copy: Callable[[Source, copying.Dropped, BinaryIO], None] | None = None


_VECS = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
_BINS = {"fbin": "<f4", "f16bin": "<f2", "u8bin": "u1", "i8bin": "i1"}
FORMATS = {
    "csv": Format(delimited.read_delimited, copying.copy_lines),
    "tsv": Format(delimited.read_delimited, copying.copy_lines),
    "copy": Format(partial(delimited.read_delimited, is_copy=True), copying.copy_lines),
    "jsonl": Format(json_records.read_json_lines, copying.copy_lines),
    "json": Format(json_records.read_json),
    "parquet": Format(columnar.read_parquet, copying.copy_parquet),
    "feather": Format(columnar.read_feather, copying.copy_feather),
    "xlsx": Format(read_workbook),
    "npy": Format(arrays.read_npy, copying.copy_npy),
    "npz": Format(arrays.read_npz),
    "hdf5": Format(arrays.read_hdf5, copying.copy_hdf5),
    **{
        name: Format(partial(arrays.read_vecs, dtype), partial(copying.copy_vecs, dtype))
        for name, dtype in _VECS.items()
    },
    **{
        name: Format(partial(arrays.read_bin, dtype), partial(copying.copy_bin, dtype))
        for name, dtype in _BINS.items()
    },
    "words": Format(words.read_words, copying.copy_words),
    "word2vec-binary": Format(words.read_binary_words, copying.copy_binary_words),
    "prose": Format(prose.read_prose),
}
CONTAINERS = ("several", "folder", "zip", "tar")
_ALIASES = {
    **dict.fromkeys(("ndjson", "json", "jsonlines"), "jsonl"),  # the text tells which it is
    **dict.fromkeys(("vec", "word2vec", "glove"), "words"),
    **dict.fromkeys(("md", "markdown"), "prose"),
    **dict.fromkeys(("arrow", "ipc"), "feather"),
    "h5": "hdf5",
    "pq": "parquet",
    "xlsm": "xlsx",
}
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"\x89HDF": "hdf5",
    rb"PAR1": "parquet",
    rb"ARROW1|\xff\xff\xff\xff": "feather",
    rb"PK\x03\x04|PK\x05\x06": "zip",
    rb".{257}ustar(\x0000|  \0)": "tar",
}
_PICKLE = "a pickle could run code, so it is never loaded; save it as Parquet or .npy"
_REFUSED = {
    rb"%PDF|\{\\rtf": "this kind of document cannot be read; save its text as .txt or .md",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file cannot be read; save it as .xlsx or CSV",
    rb"\x80[\x02-\x05][\x95c}\](]": _PICKLE,
    rb"\xba\x16O/": "a fastText model cannot be read; import its .vec file",
    rb"ORTHOPLEX BACKUP": "it is a backup, which `orthoplex restore` reads",
    rb"FEA1": "Feather's first version cannot be read; save it as version 2",
    rb"PGCOPY\n|PGDMP": "Postgres's binary formats cannot be read; use COPY's text or CSV",
    rb"SQLite format|Obj\x01|7z\xbc|Rar!\x1a|\x04\"M\x18": "this kind of file cannot be read; "
    "unpack it, or save it as Parquet, CSV or JSON",
}
_JSON_START = re.compile(r"""[\s\x1e]*(\{\s*["'}]|\[\s*([\[{"\]]|[-\d.eE+,\s]+(\]\s*(\[|$)|$)))""")


def format_named(path: Path, given: str | None) -> str:
    name = (given or suffix_of(path.name)).lower()
    return _ALIASES.get(name, name)


def _kind_of_zip(source: Source) -> str:
    with source.on_disk() as path, zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(each.endswith("/data.pkl") for each in names):
        raise FileError(_PICKLE)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise FileError("this kind of document cannot be read; save it as .xlsx, CSV or .txt")
    are_arrays = names and all(each.endswith(".npy") for each in names)
    return "npz" if are_arrays and source.suffix != "zip" else "zip"


def _binary_format(source: Source, named: str, start: bytes) -> str | None:
    if named in _VECS or named in _BINS:
        return named
    for pattern, cause in _REFUSED.items():
        if re.match(pattern, start):
            raise FileError(cause)
    if named in ("pkl", "pickle", "pt", "pth"):
        raise FileError(_PICKLE)
    if compression_of(start):
        raise FileError("it is compressed twice; unpack it once")
    if words.looks_like_binary_words(source):
        return "word2vec-binary"
    is_wide = start[:2] in (b"\xff\xfe", b"\xfe\xff") or 3 * start.count(0) > len(start)
    if b"\0" in start[:64] and (named == "bin" or not (is_wide or source.options.encoding)):
        rows, dim = arrays.bin_shape(source)
        with source.on_disk() as path:
            if path.stat().st_size == 8 + 4 * rows * dim:
                return "fbin"
        if named not in FORMATS:
            raise FileError(f"its format is not known; --format takes {', '.join(FORMATS)}")
    return None


def _text_format(source: Source, named: str) -> str:
    options = source.options
    if named in FORMATS:
        return named
    start = start_of_text(source, 4096)
    if _JSON_START.match(start) and not (
        source.may_lack_vectors and named == "txt" and "{" not in start[:80]
    ):
        return "jsonl"
    if words.looks_like_words(source):
        return "words"
    names_columns = options.text_column or options.id_column or options.delimiter
    is_table = names_columns or options.column_names or options.header_line is not None
    if source.may_lack_vectors and not is_table and not delimited.looks_like_table(source):
        return "prose"
    return "csv"


def format_of(source: Source) -> str:
    """One of FORMATS or of CONTAINERS. --format speaks of the files in a container."""
    if source.several or source.is_folder:
        return "several" if source.several else "folder"
    named, start = format_named(source.path, source.options.format), source.start(512)
    signed = (name for each, name in _SIGNATURES.items() if re.match(each, start, re.DOTALL))
    found = next(signed, None)
    found = _kind_of_zip(source) if found == "zip" else found
    if source.options.format is not None and found not in CONTAINERS:
        if named not in FORMATS:
            raise FileError(f"--format must be one of {', '.join(FORMATS)}")
        is_binary = named == "words" and words.looks_like_binary_words(source)
        found = "word2vec-binary" if is_binary else named
    found = found or _binary_format(source, named, start) or _text_format(source, named)
    return (
        "json" if found == "jsonl" and not json_records.has_record_on_each_line(source) else found
    )
