from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.measure import Bracket, Point, recall_against
from tests.support import reference


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "dot"])
def test_ground_truth(rng, metric):
    points, queries = (
        rng.standard_normal((50_200, 4), np.float32),
        rng.standard_normal((5, 4), np.float32),
    )
    expected = reference.distances(metric, points, queries).argsort()[:, :3]
    np.testing.assert_array_equal(datasets.exact_neighbours(points, queries, metric, 3), expected)


def test_planted_queries_lie_at_their_distance():
    points, queries = datasets.planted(3000)
    np.testing.assert_allclose(
        reference.distances("euclidean", points, queries[:50]).min(axis=1), 0.5**0.5, rtol=1e-5
    )


def test_an_ann_benchmarks_file_is_read(tmp_path, rng):
    with h5py.File(tmp_path / "toy.hdf5", "w") as file:
        file.attrs["distance"] = "angular"
        file["train"], file["test"], file["neighbors"] = (
            rng.random((30, 4)),
            rng.random((2, 4)),
            [[1], [2]],
        )
    data = datasets.load(str(tmp_path / "toy.hdf5"))
    assert (data.metric, data.dim, len(data.queries), data.truth.tolist()) == (
        "cosine",
        4,
        2,
        [[1], [2]],
    )


def test_recall_and_interpolation():
    assert recall_against(np.array([[1, 2], [3, 4]]))([["2", "9"], ["4", "3"]]) == 0.75
    points = [Point(0, 0.5, 0.1), Point(1, 0.9, 1), Point(2, 1.0, 4), Point(3, 1.0, 9)]
    engine = SimpleNamespace(measure=points.__getitem__)
    for start in range(4):  # wherever the sweep saw the crossing
        assert Bracket(engine, range(4), start, 0).time(0.95) == pytest.approx(2)
