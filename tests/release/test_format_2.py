"""A folder of format 2, which has links, opens whole. Never edit this test or its fixture."""

import numpy as np

from orthoplex_index import Database
from tests.fixtures.make_format_2 import COUNT, EFFORT, VECTORS
from tests.release.test_stored_data import unpack


def test_a_folder_of_format_2_opens_whole(tmp_path):
    unpack("format-2.tar.xz", tmp_path)
    with Database(tmp_path) as db:
        docs = db.collection("docs")
        assert (docs.count(), docs.info().index["links"], docs.quality().effort) == (
            COUNT,
            16,
            EFFORT,
        )
        found = docs.get(range(COUNT), include=["vector"])
        np.testing.assert_array_equal([point.vector for point in found], VECTORS)
        nearest = docs.query_batch(VECTORS + 0.01, k=1, method="lsh").distances
        assert (nearest < 0.1).mean() >= 0.95
