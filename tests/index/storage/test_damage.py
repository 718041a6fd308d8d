import shutil

import pytest

from orthoplex_index import Database, UnavailableError
from orthoplex_index.storage.store import Store
from tests.fixtures.make_format_1 import METRICS, vectors_of
from tests.release.test_stored_data import check_format_1, unpack
from tests.support.sizes import size


@pytest.fixture
def folder(tmp_path):
    unpack("format-1.tar.xz", tmp_path)
    return tmp_path / "data"


def snapshot_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_newer_format_is_refused_untouched(folder):
    file = folder / "collections/+cosine/1.mdb"
    store = Store("Cosine", file)
    with store.writing() as transaction:
        transaction.put_record("format", 99)
    store.close()
    before = file.read_bytes()
    with Database(folder) as db, pytest.raises(UnavailableError, match="'Cosine' has format 99"):
        db.collection("Cosine")
    assert file.read_bytes() == before
    (folder / "orthoplex-format").write_text("99\n")
    before = snapshot_of(folder)
    with pytest.raises(UnavailableError, match=r"format 99.*upgrade"):
        Database(folder)
    assert snapshot_of(folder) == before


def test_damage_anywhere_is_reported_or_harmless(folder, rng):
    for metric in METRICS[1:]:
        shutil.rmtree(folder / f"collections/+{metric}")
    file = folder / "collections/+cosine/1.mdb"
    whole, outcomes = file.read_bytes(), set()
    damages = [
        whole[:end]
        for end in (0, 100, 4096, 8192, len(whole) // 2, len(whole) - 4096, len(whole) - 1)
    ]
    pages = range(0, len(whole), 4096 * size(7, 2))
    for at in [*pages, *rng.integers(8192, len(whole), size(20, 60))]:
        damages.append(whole[:at] + rng.bytes(64) + whole[at + 64 :])
    for damage in damages:
        file.write_bytes(damage)
        with Database(folder) as db:
            try:
                check_format_1(docs := db.collection("Cosine"))
                assert docs.query(vectors_of("cosine")[9], method="lsh").hits[0].id == "9"
                outcomes.add("whole")
            except UnavailableError as error:
                assert "'Cosine'" in error.detail and error.code == "collection_damaged"
                outcomes.add("reported")
    assert outcomes == {"whole", "reported"}
