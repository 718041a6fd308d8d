import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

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
