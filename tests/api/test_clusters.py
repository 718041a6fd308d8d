import numpy as np
import pytest


def test_clusters_are_found_at_few_bits(db, rng):
    truth = np.repeat([0, 1, 2], [300, 200, 100])
    docs = db.create_collection("docs", dim=50, metric="euclidean")
    docs.upsert(
        range(600),
        100 + rng.standard_normal((3, 50))[truth] + 0.7 * rng.standard_normal((600, 50)),
        [{"t": t} for t in truth],
    )
    found = docs.clusters(3, bits=2)
    assert found.sizes == [300, 200, 100]
    assert all(point.cluster == point.metadata["t"] for point in found.points)
    places = np.array([(point.x, point.y) for point in found.points])
    first, second = (places[[point.cluster == n for point in found.points]] for n in (0, 1))
    assert np.linalg.norm(first.mean(axis=0) - second.mean(axis=0)) > 5 * first.std(axis=0).max()
    some = docs.clusters(2, sample=50, filter={"t": {"$gt": 0}}, include=[])
    assert (
        len(some.points) == sum(some.sizes) == 50
        and min(int(point.id) for point in some.points) >= 300
    )


def test_too_few_or_equal_points(db, errors):
    docs = db.create_collection("docs", dim=2)
    assert docs.clusters(3).points == []
    for count in (1, 2, 40):
        docs.upsert(range(count), np.ones((count, 2)))
        assert sum(docs.clusters(3).sizes) == count
    with pytest.raises(errors.InvalidRequestError, match="sample"):
        docs.clusters(2, sample=10**6)
