import numpy as np
import pytest


def scrolled(collection, **options):
    cursor = None
    while True:
        page = collection.scroll(cursor=cursor, **options)
        yield from page.points
        if (cursor := page.cursor) is None:
            return


def test_points_come_back_as_written(db, rng):
    docs = db.create_collection("docs", dim=5)
    vectors = (rng.standard_normal((3, 5)) * 1000).astype(np.float32)
    metadata = [{"big": 2**63 - 1, "f": 1.0, "text": "naïve\n☃", "in": {"x": [1, None]}}, None, {}]
    assert docs.upsert(["a", 7, "c"], vectors, metadata).upserted == 3
    points = docs.get(["c", "missing", "7", "a"], include=["metadata", "vector"]).points
    assert [point.id for point in points] == ["c", "7", "a"]
    assert [point.metadata for point in points] == metadata[::-1]
    assert isinstance(points[2].metadata["f"], float)
    np.testing.assert_array_equal([point.vector for point in points], vectors[::-1])
    assert docs.get("a")[0].vector is None
    assert docs.get("a", include=[])[0].metadata is None


@pytest.mark.parametrize("dtype", [np.float16, np.float64, ">f4", np.uint8, np.int64, object])
def test_any_numeric_array_will_do(db, dtype):
    docs = db.create_collection("docs", dim=2, metric="euclidean")
    vectors = np.arange(12).reshape(2, 6).astype(dtype).T[::2]
    vectors.flags.writeable = False
    docs.upsert(np.arange(3, dtype=np.uint16), vectors, [{"n": np.int32(n)} for n in range(3)])
    hit = docs.query(vectors[1], k=np.int64(1)).hits[0]
    assert (hit.id, hit.distance, hit.metadata) == ("1", 0, {"n": 1})


def test_odd_ids_round_trip(db):
    docs = db.create_collection("docs", dim=1, metric="dot")
    ids = ["a/b", "..", " x ", "007", "日本語", "é" * 128, "nul\0", '"\\', str(10**70), "-1"]
    docs.upsert([*ids[:-2], 10**70, -1], np.arange(len(ids))[:, None])
    assert [point.id for point in docs.get(ids)] == ids
    assert docs.query_batch([[-1]], k=99).ids.tolist() == [ids]
    assert docs.get([7]) == []


def test_the_last_of_a_repeated_id_wins(line):
    assert (
        line.upsert([3, "3", 3], [[30, 0], [31, 0], [32, 0]], [{"v": 0}, {"v": 1}, {"v": 2}]) == 1
    )
    assert line.count() == 10
    assert line.get([3])[0].metadata == {"v": 2}
    hits = line.query([32, 0], k=99).hits
    assert (len(hits), hits[0].id, hits[0].distance) == (10, "3", 0)
    assert sorted(point.id for point in scrolled(line, limit=3)) == list("0123456789")


def test_metadata_is_merge_patched(line):
    line.update_metadata([1], [{"deep": {"a": 1, "b": 2}}])
    assert line.update_metadata([1, "none"], [{"n": None, "deep": {"a": None}}, {}]).updated == 1
    point = line.get([1], include=["metadata", "vector"])[0]
    assert (point.metadata, point.vector.tolist()) == ({"parity": "odd", "deep": {"b": 2}}, [1, 0])
    assert (line.count({"deep.b": 2}), line.count({"n": 1}), line.count()) == (1, 0, 10)


def test_delete_by_ids_and_by_filter(line, errors):
    assert line.delete([0, 0, "none"]).deleted == 1
    assert line.delete(filter={"parity": "odd"}) == 5
    assert line.delete([]) == 0
    for arguments in ({}, {"filter": {}}, {"ids": [2], "filter": {"n": 2}}):
        with pytest.raises(errors.InvalidRequestError):
            line.delete(**arguments)
    assert sorted(point.id for point in scrolled(line)) == ["2", "4", "6", "8"]
    assert line.count().count == 4


def test_a_scroll_survives_writes_and_compaction(line):
    seen = []
    for point in scrolled(line, limit=2, filter={"n": {"$gte": 1}}):
        seen.append(point.id)
        line.update_metadata([point.id], [{"seen": True}])
        line.delete([7])
        line.optimize()
    assert sorted(set(seen) - {"7"}) == list("12345689")
    assert len(seen) == len(set(seen))


@pytest.mark.parametrize(
    ("change", "code", "named"),
    [
        ({"vectors": [[1, 2], [1, 2, 3]]}, "dimension_mismatch", r"\[1\].* 3 values.* 2"),
        ({"vectors": [[1, 2], [1, np.nan]]}, "invalid_vector", r"\[1\].*finite"),
        ({"vectors": [[1, 2], [np.inf, 1]]}, "invalid_vector", r"\[1\].*finite"),
        ({"vectors": [[1, 2], [1e30, 1]]}, "invalid_vector", r"\[1\].*overflow"),
        ({"vectors": [[1, 2], [1e300, 1]]}, "invalid_vector", r"\[1\].*float32"),
        ({"vectors": [[1, 2], [0, 0]]}, "invalid_vector", r"\[1\].*zero"),
        ({"vectors": [[1, 2], ["1", "2"]]}, "invalid_vector", r"\[1\]"),
        ({"vectors": [[1, 2]]}, "invalid_request", "2 ids but 1 vectors"),
        ({"ids": ["a", ""]}, "invalid_id", r"\[1\]"),
        ({"ids": ["a", "é" * 129]}, "invalid_id", r"\[1\].*256"),
        ({"ids": ["a", 1.5]}, "invalid_id", r"\[1\]"),
        ({"ids": ["a", True]}, "invalid_id", r"\[1\]"),
        ({"ids": ["a", "\ud800"]}, "invalid_id", r"\[1\]"),
        ({"metadata": [{}, [1]]}, "invalid_metadata", r"\[1\].*object"),
        ({"metadata": [{}, {"x": float("nan")}]}, "invalid_metadata", r"\[1\]"),
        ({"metadata": [{}, {"x": 2**70}]}, "invalid_metadata", r"\[1\].*64-bit"),
        ({"metadata": [{}, {1: 2}]}, "invalid_metadata", r"\[1\]"),
        ({"metadata": [{}]}, "invalid_request", "2 ids but 1 metadata"),
    ],
)
def test_a_refused_write_names_its_fault_and_changes_nothing(db, errors, change, code, named):
    docs = db.create_collection("docs", dim=2)
    with pytest.raises(errors.InvalidRequestError, match=named) as caught:
        docs.upsert(**{"ids": ["a", "b"], "vectors": [[1, 2], [3, 4]]} | change)
    assert caught.value.code == code
    assert docs.count() == 0


def test_a_large_write_goes_in_batches_with_a_bar(db, rng, capsys):
    docs = db.create_collection("docs", dim=4)
    vectors = rng.standard_normal((4500, 4))
    assert docs.upsert(range(4500), vectors, batch_size=2000, progress=True) == 4500
    assert "4500/4500" in capsys.readouterr().err.replace(",", "")
    assert len(docs.get(range(4500))) == docs.count() == 4500
    assert docs.upsert([], []) == 0


def test_a_made_up_cursor_is_refused(line, errors):
    with pytest.raises(errors.InvalidRequestError) as caught:
        line.scroll(cursor="page 2")
    assert caught.value.code == "invalid_cursor"
