"""Compressed files, archives, folders, binary matrices, second files, and the limit on a record."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sys
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as arrow
import pytest

from orthoplex_index.storage.archive import MAGIC
from orthoplex_server.files.errors import FileError
from orthoplex_server.files.joining import divided, joined_rows
from orthoplex_server.files.source import ImportOptions, Source

MATRIX = np.array([[0.5, 1], [2, 3.5]], "f4")
FRAME = pd.DataFrame({"id": ["a", "b"], "vector": MATRIX.tolist(), "year": [2019, 2020]})
ROWS = [("a", [0.5, 1], {"year": 2019}), ("b", [2, 3.5], {"year": 2020})]
BARE, NUMBERED = [(id, x, None) for id, x, _ in ROWS], [(None, x, None) for _, x, _ in ROWS]
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: arrow.compress(data, "zstd", asbytes=True),
]


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("compress", [*COMPRESSORS, lambda data: zipped({"inner": data})])
def test_compression(read, save, compress):
    for content in (FRAME.to_csv(), FRAME.to_json(), FRAME.to_parquet(), FRAME.to_excel):
        data = compress(save("plain", content).read_bytes())
        assert read("a", data) == ROWS
    with pytest.raises(FileError, match="damaged or cut short"):
        read("a", data[:-30])


def test_archives_and_folders(read, save, tmp_path):
    parts = {"d/part-10.csv": FRAME[1:].to_csv(), "d/part-2.csv": FRAME[:1].to_csv()}
    parts |= {"__MACOSX/d/._part-2.csv": "x", "README.md": "# Data", "_SUCCESS": ""}
    for name, content in parts.items():
        save(f"folder/{name}", content)
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(tmp_path / "folder", ".")
    assert read("folder") == read("a.zip", zipped(parts)) == read("a.tgz", None, True) == ROWS
    assert "README.md" in read.notes[0]
    save("folder/d/part-11.csv", "id,vector\nc,[x]\n")
    with pytest.raises(FileError, match=r"d/part-11\.csv: line 2"):
        read("folder")
    save("folder/a.npy", lambda file: np.save(file, MATRIX))
    with pytest.raises(FileError, match=r"several kinds.*--metadata"):
        read("folder")
    assert read("folder", format="npy") == NUMBERED
    documents = read("a.zip", zipped({"a.md": "One", "b/c.txt": "Two"}), True)
    assert [id for id, *_ in documents] == ["a.md#1", "b/c.txt#1"]


def test_parquet_parts_keep_their_partitions(read, tmp_path):
    FRAME.to_parquet(tmp_path / "parts", partition_cols=["year"])
    assert read("parts") == ROWS


def test_binary_matrices(read):
    shape = np.array(MATRIX.shape, "<u4").tobytes()
    assert (
        read("a.fbin", shape + MATRIX.tobytes())
        == read("a.bin", shape + MATRIX.tobytes())
        == NUMBERED
    )
    assert read("a.npz", lambda file: np.savez(file, MATRIX)) == NUMBERED
    arrays = {"ids": ["a", "b"], "x": MATRIX, "year": [2019, 2020], "version": 3}
    assert read("a.npz", lambda file: np.savez_compressed(file, **arrays)) == ROWS
    fields = [("id", "U1"), ("emb", "f4", 2), ("year", "i4")]
    table = np.array([(id, x, each["year"]) for id, x, each in ROWS], fields)
    assert read("a.npy", lambda file: np.save(file, table)) == ROWS
    for end in (b"\n", b""):  # the original tool's, and gensim's
        words = b"a " + MATRIX[0].tobytes() + end + b"b " + MATRIX[1].tobytes() + end
        assert read("a.bin", b"2 2\n" + words) == read("stdin", b"2 2\n" + words) == BARE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npz", lambda file: np.savez(file, a=MATRIX, b=MATRIX), "'a', 'b' with --dataset"),
        ("a.npz", lambda file: np.savez(file, x=MATRIX, ids=FRAME.id.to_numpy()), "never loaded"),
        ("a.npz", lambda file: np.savez(file, x=MATRIX, ids=[1]), "'ids' has the shape"),
        ("a", pickle.dumps(MATRIX), "never loaded"),
        ("a.fbin", b"\3\0\0\0\2\0\0\0" + MATRIX.tobytes(), "row 2: the file ends"),
        ("a.fbin", b"\1\0\0\0\2\0\0\0" + MATRIX.tobytes(), "longer than its header"),
        ("a.bin", b"2 2\na " + MATRIX[0].tobytes(), "row 1: .*ends"),
        ("a.bin", bytes(range(99)), "--format"),
        ("a.bak", MAGIC + bytes(9), "a backup, which `orthoplex restore` reads"),
        ("a.feather", b"ARROW1 and no more", "Feather"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_binary_files(read, name, content, message):
    with pytest.raises(FileError, match=message):
        read(name, content)


def test_a_workbook_names_its_extra(read, save, monkeypatch):
    save("a.xlsx", FRAME.to_excel)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FileError, match=r"orthoplex\[files\]"):
        read("a.xlsx")


LONG = pd.DataFrame({"vector": [[1, 2]], **{f"text{x}": "x" * 30_000 + x for x in "abcdefghij"}})


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.gz", gzip.compress(LONG.to_csv().encode())),
        ("a.zip", zipped({"a.jsonl": LONG.to_json(orient="records", lines=True)})),
        ("a.json", LONG.to_json(orient="records", indent=1)),
        ("b.json", json.dumps(LONG.to_dict("records")[0], indent=1)),
        ("a.txt.xz", lzma.compress(b"x" * 300_000)),
        ("a.xlsx", LONG.to_excel),
        ("a.parquet", LONG.to_parquet()),
        ("a.feather", LONG.to_feather),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 20 else "",
)
def test_the_limit_on_a_record(read, monkeypatch, name, content):
    monkeypatch.setattr("orthoplex_server.files.errors.RECORD_LIMIT", 100_000)
    with pytest.raises(FileError, match=r"over the limit of \d+ MiB for one record"):
        read(name, content)


@pytest.fixture
def join(save):
    def join(name, content, vectors=("a.npy", lambda file: np.save(file, MATRIX)), **hints):
        first, second = divided(ImportOptions(**hints))
        source = Source(save(*vectors), first, join.notes.append)
        table = Source(save(name, content), second, join.notes.append, True)
        return [(x.id, x.vector.tolist(), x.metadata) for x in joined_rows(source, table, name)]

    join.notes = []
    return join


TABLE = FRAME.drop(columns="vector")


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("m.csv", TABLE.to_csv(), ROWS),
        ("m.json", TABLE.to_json(orient="records"), ROWS),
        ("m.json", json.dumps(TABLE.to_dict("list")), ROWS),
        ("m.jsonl", TABLE.to_json(orient="records", lines=True), ROWS),
        ("m.parquet", TABLE.to_parquet(), ROWS),
        ("m.xlsx", TABLE.to_excel, ROWS),
        ("ids.txt", "a\r\nb\r\n", BARE),
        ("ids.tsv", "a\nb\n", BARE),
        ("ids.csv", "id\na\nb\n", BARE),
        ("ids.json", '["a", "b"]', BARE),
        ("ids.npy", lambda file: np.save(file, ["a", "b"]), BARE),
        ("ids.json", "[7, 9]", [("7", *BARE[0][1:]), ("9", *BARE[1][1:])]),
        ("years.csv", "year\n2019\n2020\n", [(None, *each[1:]) for each in ROWS]),
    ],
    ids=lambda each: each if isinstance(each, str) and "\n" not in each else "",
)
def test_a_second_file(join, name, content, expected):
    assert join(name, content) == expected


def test_files_that_both_have_ids_are_joined_by_them(join):
    words = "a.vec", "a 0.5 1\nb 2 3.5\n"
    assert join("m.csv", "key,year\nb,2020\nz,1\na,2019\n", words, id_column="key") == ROWS
    assert "passed over 1 rows" in join.notes[-1]


def test_files_of_different_lengths_are_not_paired(join):
    with pytest.raises(FileError, match=r"2 vectors, but m\.csv has 1 rows"):
        join("m.csv", TABLE[:1].to_csv())
