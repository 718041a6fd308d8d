import re
import sys

import pytest

from orthoplex_index.maintenance.policy import Job
from tests.durability.cuts import ACTIVITIES, check_cuts, record_history

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the recorder needs /proc")


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return record_history(tmp_path_factory.mktemp("recording"), seed=0)


def test_nothing_acknowledged_is_lost_to_a_power_cut(history, tmp_path):
    done = check_cuts(history, tmp_path, cuts=90, seed=0)
    assert set(done) >= set(ACTIVITIES) - {Job.BUILD_SEGMENT.value}


@pytest.mark.parametrize(
    ("kind", "path", "activity"),
    [
        pytest.param("sync", r".*\.mdb", "write", id="a commit's pages"),
        pytest.param("dsync", r".*\.mdb", "write", id="a commit's meta page"),
        pytest.param("sync", r".*drafts/.*\.mdb", "restore", id="a draft's pages"),
        pytest.param("sync", r".*drafts/\w+", "create", id="a draft's folder"),
        pytest.param("sync", r".*/collections", "drop", id="the folder of collections"),
        pytest.param("sync", r".*/collections/[^/]+", "restore", id="a collection's folder"),
        pytest.param("sync", r".*/orthoplex-format", "open", id="the format file"),
        pytest.param("sync", r".*/data", "create", id="the data folder"),
        pytest.param("sync", r"new", "create", id="a new folder above it"),
        pytest.param("sync", r".*\.backup.*", "backup", id="a backup"),
        pytest.param("sync", r"\.", "backup", id="a backup's folder"),
    ],
)
def test_a_missing_sync_is_noticed(history, tmp_path, kind, path, activity):
    careless = history.recording.without(
        lambda sync: sync.kind == kind and re.fullmatch(path, sync.path)
    )
    assert len(careless.events) < len(history.recording.events)
    with pytest.raises(AssertionError, match=f"in {activity}, left"):
        check_cuts(history._replace(recording=careless), tmp_path, 400, 0, [activity])
