import io

import numpy as np
import pytest


def contents(collection):
    points = collection.scroll(limit=10_000, include=["metadata", "vector"]).points
    return {point.id: (point.metadata, point.vector.tolist()) for point in points}


@pytest.mark.parametrize("metric", ["cosine", "hamming"])
def test_a_backup_restores_under_another_name(db, tmp_path, rng, metric):
    docs = db.create_collection("docs", 70, metric, target_recall=0.9, index={"tables": 8})
    vectors = rng.integers(2, size=(500, 70)) if metric == "hamming" else rng.normal(size=(500, 70))
    docs.upsert(
        ["é/1", *range(499)], vectors, [{"big": 2**63 - 1}, *[None, {}, {"a": [1.0]}] * 166, None]
    )
    docs.delete(range(100))
    docs.backup(tmp_path / "backup")
    copy = db.restore_collection("copy", tmp_path / "backup")
    assert contents(copy) == contents(docs)
    assert (copy.metric, copy.info().target_recall, copy.info().index["tables"]) == (metric, 0.9, 8)
    assert copy.query(vectors[0], k=1, method="lsh").hits[0].id == "é/1"


def test_restoring_over_a_collection_must_be_asked_for_and_is_all_or_nothing(db, line, errors):
    before = contents(line)
    line.backup(archive := io.BytesIO())
    line.delete([0])
    with pytest.raises(errors.ConflictError):
        db.restore_collection("line", io.BytesIO(archive.getvalue()))
    with pytest.raises(errors.InvalidRequestError, match="ends early"):
        db.restore_collection("line", io.BytesIO(archive.getvalue()[:-1]), replace=True)
    assert line.count() == 9
    restored = db.restore_collection("line", io.BytesIO(archive.getvalue()), replace=True)
    assert contents(restored) == before
    restored.upsert(["new"], np.zeros((1, 2)))
    assert set(contents(db.collection("line"))) == {*before, "new"}


def test_a_failed_backup_leaves_the_old_file(db, line, errors, tmp_path):
    (target := tmp_path / "backup").write_text("yesterday's")
    db.delete_collection("line")
    with pytest.raises(errors.NotFoundError):
        line.backup(target)
    assert target.read_text() == "yesterday's" and not list(tmp_path.glob("*.partial"))
