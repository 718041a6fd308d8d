"""The check of a file's structure passes all that LMDB writes, and nothing that would crash it."""

import struct

import lmdb
import numpy as np
import pytest

from orthoplex_index import Database
from orthoplex_index.maintenance.verification import verify_folder
from orthoplex_index.storage import pages
from orthoplex_index.storage.pages import PageFile, Walk, structure_problems
from orthoplex_index.storage.store import Store, row_key


@pytest.fixture
def file(tmp_path):
    with Database(tmp_path) as db:
        docs = db.create_collection("docs", 8)
        docs.upsert(range(400), np.ones((400, 8)), [{"n": n} for n in range(400)])
        docs.delete(range(10))
    return tmp_path / "collections/docs/1.mdb"


@pytest.mark.parametrize("table", ["vectors", "documents", "records"])
def test_a_value_that_shrank_within_a_transaction_is_healthy(file, tmp_path, table):
    store = Store("docs", file)
    with store.writing() as transaction:
        key = transaction.keys(table)[0]
        value = bytes(transaction.get(table, key))
        transaction.put(table, key, value, bytes(9000))
        transaction.put(table, key, value)
    store.close()
    assert [(each.count, each.problem) for each in verify_folder(tmp_path)] == [(390, None)]
    with Database(tmp_path) as db:
        docs = db.collection("docs")
        docs.upsert([1], np.ones((1, 8)))
        assert docs.count({"n": {"$gte": 0}}) == 390


def churn(path, rng, commits):
    """Random transactions, some aborted and some beside an old reader. It yields after each."""
    with lmdb.open(str(path), 1 << 32, subdir=False, max_dbs=1, sync=False, lib_version=0) as env:
        table, reader = env.open_db(b"table"), None
        for _ in range(commits):
            if rng.random() < 0.05:
                reader = reader.abort() if reader else env.begin()
            transaction = env.begin(table, write=True)
            first, span = rng.integers(2000), rng.choice([3, 50, 2000])
            deletions, largest = rng.choice([0.1, 0.5, 1]), rng.choice([100, 3000, 60_000])
            for key in (first + rng.integers(span, size=rng.choice([1, 20, 400]))).tolist():
                if rng.random() < deletions:
                    transaction.delete(row_key(key))
                else:
                    transaction.put(row_key(key), bytes(rng.integers(largest)))
            transaction.abort() if rng.random() < 0.1 else transaction.commit()
            yield env


def test_all_that_lmdb_commits_or_copies_is_healthy(tmp_path, rng):
    for number, env in enumerate(churn(tmp_path / "file", rng, 150)):
        assert structure_problems(tmp_path / "file") == []
        if number % 50 == 49:
            env.copy(str(tmp_path / f"copy-{number}"), compact=True)
            assert structure_problems(tmp_path / f"copy-{number}") == []


def overwrite(file, offset, data):
    with file.open("r+b") as target:
        target.seek(offset)
        target.write(data)


def test_a_record_of_free_pages_that_was_reserved_and_never_filled_is_healthy(file):
    with file.open("rb") as opened:
        commit = (reader := PageFile(opened)).last_commit()
        _, offset, size = next(Walk(reader, commit).entries(commit.free_list, is_free_list=True))
    overwrite(file, offset, bytes(size))
    assert structure_problems(file) == []
    overwrite(file, offset, struct.pack("<Q", size))
    assert structure_problems(file) == ["the list of free pages is not valid"]


@pytest.mark.parametrize(
    "problem", ["only one child", "out of order", "used twice", "last two commits"]
)
def test_damage_that_leaves_each_page_well_formed_is_found(file, problem):
    with file.open("rb") as opened:
        commit = (reader := PageFile(opened)).last_commit()
        tables, size = Walk(reader, commit).tables(), reader.page_size
        root = tables["documents"].root
        separator = reader.nodes(root, reader.page(root), pages.BRANCH)[1][3] - 8
        _, vectors, _ = next(Walk(reader, commit).entries(tables["vectors"]))
    offset, data = {
        "only one child": (root * size + 12, struct.pack("<H", 18)),
        "out of order": (root * size + separator, row_key(1)),  # lookups would miss metadata
        "used twice": (vectors - 4, struct.pack("<I", 6)),
        "last two commits": (commit.number % 2 * size + 144, struct.pack("<Q", commit.number % 2)),
    }[problem]
    overwrite(file, offset, data)
    assert problem in structure_problems(file)[0]
