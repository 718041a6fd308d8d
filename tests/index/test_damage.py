import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from orthoplex_index import Database, UnavailableError
from orthoplex_index.storage.store import Store
from orthoplex_index.verification import verify_folder
from tests.fixtures.make_format_1 import METRICS, metadata_of, vectors_of

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(FIXTURES / "format-1.tar.xz") as archive:
        for member in archive:
            if member.isfile():
                (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    return tmp_path / "data"


def check_whole(docs):
    vectors = vectors_of(docs.metric)
    points = docs.scroll(limit=1000, include=["metadata", "vector"]).points
    assert [(point.id, point.metadata) for point in points] == [
        (str(n), metadata_of(n)) for n in range(5, 220)
    ]
    np.testing.assert_array_equal([point.vector for point in points], vectors[5:])


def test_a_folder_and_a_backup_of_format_1_open_whole(folder):
    assert [(each.count, each.problem) for each in verify_folder(folder)] == [(215, None)] * len(
        METRICS
    )
    with Database(folder) as db:
        for metric in METRICS:
            docs = db.collection(metric.title())
            check_whole(docs)
            assert docs.info().indexed == 205  # the stored tables, not new ones
            found = docs.query_batch(vectors_of(metric)[5:], k=1, probes=12)
            assert not found.distances.any() and found.results[0].stats.probes > 0
        check_whole(db.restore_collection("restored", folder.parent / "backup"))


def snapshot_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_newer_format_is_refused_untouched(folder):
    file = folder / "collections/+cosine/1.mdb"
    store = Store("Cosine", file)
    with store.writing() as transaction:
        transaction.put_record("format", 2)
    store.close()
    before = file.read_bytes()
    with Database(folder) as db, pytest.raises(UnavailableError, match="'Cosine' has format 2"):
        db.collection("Cosine")
    assert file.read_bytes() == before
    (folder / "orthoplex-format").write_text("2\n")
    before = snapshot_of(folder)
    with pytest.raises(UnavailableError, match=r"format 2.*upgrade"):
        Database(folder)
    assert snapshot_of(folder) == before


def test_damage_anywhere_is_reported_or_harmless(folder, rng):
    for metric in METRICS[1:]:
        shutil.rmtree(folder / f"collections/+{metric}")
    file = folder / "collections/+cosine/1.mdb"
    whole, outcomes = file.read_bytes(), set()
    damages = [
        whole[:size]
        for size in (0, 100, 4096, 8192, len(whole) // 2, len(whole) - 4096, len(whole) - 1)
    ]
    for at in [*range(0, len(whole), 4096 * 2), *rng.integers(8192, len(whole), 60)]:
        damages.append(whole[:at] + rng.bytes(64) + whole[at + 64 :])
    for damage in damages:
        file.write_bytes(damage)
        with Database(folder) as db:
            try:
                check_whole(docs := db.collection("Cosine"))
                assert docs.query(vectors_of("cosine")[9], method="lsh").hits[0].id == "9"
                outcomes.add("whole")
            except UnavailableError as error:
                assert "'Cosine'" in error.detail and error.code == "collection_damaged"
                outcomes.add("reported")
    assert outcomes == {"whole", "reported"}
