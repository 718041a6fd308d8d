import numpy as np
import pytest

from orthoplex_index import Database, UnavailableError
from orthoplex_index.search import batch_steps
from orthoplex_index.storage import store
from tests.support import reference
from tests.support.servers import run_cli, wait_until


@pytest.mark.parametrize(("links", "hashed"), [(0, 6400), (32, 6000)])
def test_reopening_hashes_nothing_and_answers_alike(tmp_path, monkeypatch, links, hashed):
    """Links to a second segment are made again on opening; tests/index/links covers that."""
    vectors, _ = reference.embeddings(6600, 32)
    with Database(tmp_path) as db:
        docs = db.create_collection("docs", 32, index={"links": links})
        docs.upsert(range(6000), vectors[:6000])
        docs.optimize()
        docs.upsert(range(6000, hashed), vectors[6000:hashed])
        wait_until(lambda: docs.info().indexed == hashed)
        docs.upsert(range(6400, 6500), vectors[6400:6500])
        docs.delete(range(20))
        before = docs.query_batch(vectors[6400:], method="lsh").results, docs.info().index
    monkeypatch.setattr(batch_steps, "place", lambda *arguments: pytest.fail("it hashed a point"))
    with Database(tmp_path) as db:
        docs = db.collection("docs")
        assert (docs.query_batch(vectors[6400:], method="lsh").results, docs.info().index) == before


def test_a_folder_has_one_process_at_a_time(tmp_path):
    with Database(tmp_path):
        refused = run_cli("serve", "--data", tmp_path, "--port", 0)
        assert refused.returncode == 1
        assert "already in use" in refused.stderr and "Traceback" not in refused.stderr
    Database(tmp_path).close()


def test_a_closed_database_says_so(database):
    docs = database.create_collection("docs", 1)
    database.close()
    for call in (
        docs.count,
        lambda: docs.upsert([1], [[1]]),
        docs.optimize,
        database.list_collections,
    ):
        with pytest.raises(UnavailableError, match="closed"):
            call()


def test_vectors_take_little_more_than_their_size(database, rng):
    docs = database.create_collection("docs", 512)
    for number, vector in enumerate(rng.standard_normal((300, 512))):
        docs.upsert([number], [vector])
    small = docs.info().disk_bytes
    docs.upsert(range(300, 2000), rng.standard_normal((1700, 512)))
    assert small < 2.5 * 300 * 2048
    assert docs.info().disk_bytes < 1.3 * 2000 * 2048


def test_a_collection_outgrows_its_map(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(store, "MIN_MAP_BYTES", 1 << 20)
    vectors = rng.standard_normal((5000, 256)).astype(np.float32)
    with Database(tmp_path) as db:
        docs = db.create_collection("docs", 256)
        for start, stop in ((0, 100), (100, 4000), (4000, 5000)):
            docs.upsert(range(start, stop), vectors[start:stop])
        assert docs.optimize().indexed == 5000
        stored = docs.get(range(5000), include=["vector"])
        np.testing.assert_array_equal([point.vector for point in stored], vectors)
