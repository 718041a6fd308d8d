import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from orthoplex_index.maintenance import jobs
from tests.support import reference
from tests.support.servers import wait_until


def test_the_index_grows_with_the_data_by_itself(database):
    vectors, _ = reference.embeddings(40_200, 24)
    docs = database.create_collection("docs", 24, index={"seed": 3})
    docs.upsert(range(3000), vectors[:3000])
    wait_until(lambda: docs.info().indexed == 3000)
    small = docs.info().index
    docs.upsert(range(3000, 40_000), vectors[3000:40_000], batch_size=1000)
    wait_until(lambda: docs.info().index["polytope_dim"] > small["polytope_dim"])
    wait_until(lambda: docs.info().indexed == 40_000)
    truth = reference.distances("cosine", vectors[:40_000], vectors[40_000:])
    assert reference.recall(docs.query_batch(vectors[40_000:]).ids, truth) > 0.93


def test_searches_stay_right_during_writes_fits_and_compaction(database):
    vectors, _ = reference.embeddings(9000, 24)
    docs = database.create_collection("docs", 24, "euclidean")
    docs.upsert(range(3000), vectors[:3000])
    done = threading.Event()

    def read():
        rounds = 0
        while not done.is_set():
            found = docs.query_batch(vectors[:20], k=5, method="lsh", threads=1)
            gaps = vectors[found.ids.astype(int)] - vectors[:20, None]
            np.testing.assert_allclose(found.distances, np.linalg.norm(gaps, axis=2), atol=1e-5)
            assert all(len(set(row)) == 5 for row in found.ids)
            rounds += 1
        return rounds

    def tidy():
        while not done.wait(0.05):
            docs.optimize()

    with ThreadPoolExecutor(3) as pool:
        readers, tidier = [pool.submit(read), pool.submit(read)], pool.submit(tidy)
        try:
            for start in range(3000, 9000, 50):
                docs.upsert(range(start, start + 50), vectors[start : start + 50])
                assert docs.query(vectors[start], k=1).hits[0].id == str(start)
                assert docs.delete(range(start - 2000, start - 1975)) == 25
                assert docs.query(vectors[start - 2000], k=1).hits[0].distance > 0
                done.wait(0.02)
        finally:
            done.set()
        tidier.result()
        assert all(reader.result() > 0 for reader in readers)
    expected = [str(n) for n in range(9000) if not (1000 <= n < 7000 and n % 50 < 25)]
    assert [point.id for point in docs.scroll(limit=9000).points] == expected


def test_a_long_fit_holds_up_neither_its_own_new_points_nor_smaller_collections(
    database, monkeypatch
):
    vectors, _ = reference.embeddings(11_000, 16)
    large = database.create_collection("large", 16)
    large.upsert(range(10_000), vectors[:10_000])
    large.optimize()
    started, may_end, fit_index = threading.Event(), threading.Event(), jobs.fit_index

    def slow_fit(points, settings, executor):
        while points.count >= 10_000 and not may_end.wait(0.01):
            started.set()
            executor.check()
        return fit_index(points, settings, executor)

    monkeypatch.setattr(jobs, "fit_index", slow_fit)
    large.configure(index={"seed": 5})
    assert started.wait(60)
    small = database.create_collection("small", 16)
    small.upsert(range(2100), vectors[:2100])
    large.upsert(range(10_000, 10_900), vectors[10_000:10_900])
    wait_until(lambda: (small.info().indexed, large.info().indexed) == (2100, 10_900))
    may_end.set()
    state = large._state
    wait_until(lambda: state.snapshot.index.model.parameters["seed"] == 5)
    assert state.snapshot.index.hashed_rows == 10_900  # it caught up before it took over
