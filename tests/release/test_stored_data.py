"""What the first release stored opens whole. Never edit these tests or their fixtures."""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from orthoplex_index import Database
from tests.fixtures import make_backups_1, make_format_1

FIXTURES = Path(__file__).parents[1] / "fixtures"


def unpack(name, target):
    with tarfile.open(FIXTURES / name) as archive:
        for member in archive:
            if member.isfile():
                (target / member.name).parent.mkdir(parents=True, exist_ok=True)
                (target / member.name).write_bytes(archive.extractfile(member).read())


def check_points(docs, expected):
    points = docs.scroll(limit=1000, include=["metadata", "vector"]).points
    assert [(point.id, point.metadata) for point in points] == [
        (id, metadata) for id, (_, metadata) in expected.items()
    ]
    np.testing.assert_array_equal(
        [point.vector for point in points], [vector for vector, _ in expected.values()]
    )


def check_format_1(docs):
    vectors = make_format_1.vectors_of(docs.metric)
    check_points(docs, {str(n): (vectors[n], make_format_1.metadata_of(n)) for n in range(5, 220)})


def test_a_folder_of_format_1_opens_whole(tmp_path):
    unpack("format-1.tar.xz", tmp_path)
    verify = [sys.executable, "-m", "orthoplex_server", "verify", tmp_path / "data"]
    assert subprocess.check_output(verify, text=True).splitlines() == [
        f"{metric.title()}: ok, 215 points" for metric in make_format_1.METRICS
    ]
    with Database(tmp_path / "data") as db:
        for metric in make_format_1.METRICS:
            docs = db.collection(metric.title())
            check_format_1(docs)
            assert docs.info().indexed == 205  # the stored tables, not new ones
            found = docs.query_batch(make_format_1.vectors_of(metric)[5:], k=1, probes=12)
            assert not found.distances.any() and found.results[0].stats.probes > 0
        check_format_1(db.restore_collection("restored", tmp_path / "backup"))


@pytest.mark.parametrize("metric", make_backups_1.DIMS)
def test_a_backup_of_version_1_restores_whole(tmp_path, metric):
    unpack("backups-1.tar.xz", tmp_path)
    with Database(tmp_path / "data") as db:
        docs = db.restore_collection("docs", tmp_path / metric)
        check_points(docs, make_backups_1.points_of(metric))
        info = docs.info()
        assert (info.metric, info.dim) == (metric, make_backups_1.DIMS[metric])
        assert info.target_recall == make_backups_1.TARGET_RECALL
        assert make_backups_1.INDEX.items() <= info.index.items()


def test_an_empty_backup_of_version_1_restores(tmp_path):
    unpack("backups-1.tar.xz", tmp_path)
    with Database(tmp_path / "data") as db:
        docs = db.restore_collection("docs", tmp_path / "empty")
        assert (docs.count(), docs.dim, docs.metric) == (0, 3, "cosine")
