import numpy as np
import pytest

from orthoplex_index import Database, InvalidRequestError
from orthoplex_index.maintenance import policy
from tests.fixtures import make_format_1
from tests.release.test_stored_data import check_format_1, unpack
from tests.support import reference
from tests.support.servers import wait_until
from tests.support.sizes import size


def work(found):
    return np.mean([each.stats.candidates for each in found.results])


def test_links_are_chosen_only_where_neighbours_have_near_neighbours(database, rng):
    for name, vectors, links in (
        ("structured", reference.embeddings(4000, 128)[0], 32),
        ("random", rng.standard_normal((4000, 128)), 0),
    ):
        docs = database.create_collection(name, 128)
        docs.upsert(range(4000), vectors)
        assert docs.optimize().index["links"] == links


def test_links_spare_candidates_and_memory(database):
    vectors, _ = reference.embeddings(20_400, 64, clusters=3)
    truth, costs = reference.distances("cosine", vectors[:20_000], vectors[20_000:]), []
    for links in (0, 16, *size([], [64])):
        docs = database.create_collection(f"with-{links}", 64, index={"links": links})
        docs.upsert(range(20_000), vectors[:20_000])
        info, found = docs.optimize(), docs.query_batch(vectors[20_000:], method="lsh")
        assert info.index["links"] == links and reference.recall(found.ids, truth) >= 0.94
        costs.append((work(found), info.memory_bytes))
    assert np.less(costs[1], costs[0]).all()


@pytest.mark.parametrize(
    ("metric", "links", "cause"),
    [("cosine", 20, "multiple of 16"), ("cosine", 256, "128"), ("hamming", 32, "no links")],
)
def test_wrong_links_are_refused(database, metric, links, cause):
    with pytest.raises(InvalidRequestError, match=cause):
        database.create_collection("docs", 8, metric, index={"links": links})


def test_new_rows_are_linked_both_ways_and_stay_so_after_reopening(tmp_path):
    vectors, _ = reference.embeddings(11_300, 32)
    truth = reference.distances("cosine", vectors[:10_800], vectors[10_800:])

    def check(docs):
        index = docs._state.snapshot.index
        assert index.fit.rows == 10_000 and index.hashed_rows == 10_800
        assert np.isin(np.arange(10_000, 10_800), index.links[:10_000]).mean() > 0.99
        assert reference.recall(docs.query_batch(vectors[10_800:], method="lsh").ids, truth) >= 0.94

    with Database(tmp_path) as db:
        docs = db.create_collection("docs", 32)
        docs.upsert(range(10_000), vectors[:10_000])
        docs.optimize()
        for stop in (10_500, 10_800):
            docs.upsert(range(docs.count(), stop), vectors[docs.count() : stop])
            wait_until(lambda stop=stop: docs.info().indexed == stop)
        check(docs)
    with Database(tmp_path) as db:
        check(db.collection("docs"))


def test_an_index_of_format_1_gets_links_in_the_background(tmp_path, monkeypatch):
    monkeypatch.setattr(policy, "INDEXED_FROM", 100)  # the fixture is smaller than is worth it
    unpack("format-1.tar.xz", tmp_path)
    with Database(tmp_path / "data") as db:
        docs, vectors = db.collection("Cosine"), make_format_1.vectors_of("cosine")
        assert docs.query(vectors[7], k=1, method="lsh").hits[0].id == "7"
        wait_until(lambda: docs.info().index["links"])
        check_format_1(docs)
        assert db.collection("Hamming").info().index["links"] == 0
    assert (tmp_path / "data" / "orthoplex-format").read_text() == "2\n"
