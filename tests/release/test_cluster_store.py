"""A NATS store and node folders that release 1a357f0 wrote open whole. Never edit this test."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from orthoplex_client import Client
from tests.fixtures.make_cluster_1 import NODES, expected_docs, vectors_of
from tests.support.clusters import SmallCluster

STORE = Path(__file__).parents[1] / "fixtures/cluster-1.tar.xz"


@pytest.mark.parametrize("has_folders", [True, False], ids=["old folders", "empty nodes"])
def test_every_point_is_found(tmp_path, has_folders):
    with tarfile.open(STORE) as archive:
        archive.extractall(tmp_path, filter="data")
    for node in () if has_folders else NODES:
        shutil.rmtree(tmp_path / node)
    with SmallCluster(tmp_path, shards=2) as cluster, Client(cluster.urls["router"]) as client:
        expected = expected_docs()
        counts = {each.name: each.count for each in client.list_collections()}
        assert counts == {"docs": len(expected), "bits": 8, "empty": 0}
        docs = client.collection("docs")
        points = docs.get(range(400), include=["metadata", "vector"])
        assert {int(each.id): each.metadata for each in points} == expected
        np.testing.assert_array_equal([each.vector for each in points], vectors_of([*expected]))
        assert client.collection("bits").query(np.eye(8)[2], k=1).hits[0].id == "c"
        docs.upsert(range(400, 420), vectors_of(range(400, 420)))
        assert docs.delete(range(10, 20)) == 10
        assert docs.count() == len(expected) + 10
        for node in NODES:
            assert ("restoring from a snapshot" in cluster.log(node)) != has_folders
