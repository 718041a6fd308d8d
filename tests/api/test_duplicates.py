import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import reference
from tests.support.sizes import size


@pytest.fixture
def cloud(db):
    """Points in a square, where chains of neighbours abound. Ids do not follow their ages."""
    rng = np.random.default_rng(0)
    vectors, ids = rng.random((400, 2), np.float32), rng.permutation(400).astype(str).tolist()
    collection = db.create_collection("cloud", dim=2, metric="euclidean")
    metadata = [{"third": n % 3} for n in range(400)]
    collection.upsert(ids, vectors, metadata, batch_size=150)
    return collection, ids, vectors


def listed(result):
    return [(group.keep, [each.id for each in group.duplicates]) for group in result.groups]


@pytest.mark.parametrize("filter", [None, {"third": {"$ne": 1}}])
def test_pairs_and_duplicates_match_brute_force(cloud, filter):
    collection, ids, vectors = cloud
    chosen = [n for n in range(400) if reference.matches(filter, {"third": n % 3})]
    ids, between = np.array(ids)[chosen], reference.distances("euclidean", *[vectors[chosen]] * 2)
    options = {"failure_probability": 0, "filter": filter}

    found, wanted = collection.pairs(0.05, **options), np.argwhere(np.triu(between <= 0.05, 1))
    assert found.ids.tolist() == ids[wanted].tolist()
    assert found.distances == pytest.approx(between[tuple(wanted.T)])
    assert [[each.a, each.b] for each in found.pairs] == found.ids.tolist()
    assert found.failure_bound == 0

    groups = reference.duplicates(between, 0.05)
    assert listed(collection.duplicates(0.05, **options)) == [
        (ids[keep], ids[members].tolist()) for keep, members in groups.items()
    ]
    assert collection.count() == 400


def test_a_chain_is_not_merged_and_an_upsert_keeps_a_points_age(line):
    line.upsert([0], [[0, 0]])
    found = line.duplicates(1)
    assert listed(found) == [(str(n), [str(n + 1)]) for n in range(0, 10, 2)]
    assert found.groups[0].duplicates[0].distance == 1


def test_a_backup_keeps_the_ages(db, cloud):
    collection, _, _ = cloud
    collection.backup(archive := io.BytesIO())
    copy = db.restore_collection("copy", io.BytesIO(archive.getvalue()))
    found = [each.pairs(0.05, failure_probability=0).ids.tolist() for each in (collection, copy)]
    assert found[0] == found[1] != []


def test_no_pairs_have_the_shape_of_some(db, line):
    for collection in line, db.create_collection("empty", dim=2):
        found = collection.pairs(0.5)
        assert (found.ids.shape, found.distances.shape, found.pairs) == ((0, 2), (0,), [])
        assert collection.duplicates(0.5).groups == []


def test_progress_reaches_the_end(line, capsys):
    for method in line.pairs, line.duplicates:
        method(1, progress=True)
        assert "10/10" in capsys.readouterr().err


def test_pairs_stops_at_max_pairs(line, errors):
    assert len(line.pairs(1, max_pairs=9).ids) == 9
    with pytest.raises(errors.InvalidRequestError, match="over 8 pairs") as caught:
        line.pairs(1, max_pairs=8)
    assert caught.value.code == "limit_exceeded"


@pytest.mark.parametrize("kind", ["embedded", "cluster"])
def test_many_copies_are_one_group(db):
    count = size(5000, 50_000)
    collection, copies = db.create_collection("copies", dim=4), np.tile([1, 2, 3, 4], (count, 1))
    skipping = collection.upsert(range(count), copies, skip_within=0)
    assert (skipping, len(skipping.skipped)) == (1, count - 1)
    collection.upsert(range(count), copies)
    ((keep, ids),) = listed(collection.duplicates(0))
    assert (keep, sorted(map(int, ids))) == ("0", list(range(1, count)))


def test_bad_arguments_are_refused_and_change_nothing(db, line, errors):
    dot = db.create_collection("dot", dim=2, metric="dot")
    calls = {
        "pairs": lambda collection, radius: collection.pairs(radius),
        "duplicates": lambda collection, radius: collection.duplicates(radius),
        "skip_within": lambda it, radius: it.upsert(["new"], [[50, 0]], skip_within=radius),
    }
    for name, call in calls.items():
        for radius in -1, "1", True, float("nan"), float("inf"):
            with pytest.raises(errors.InvalidRequestError):
                call(line, radius)
        with pytest.raises(errors.InvalidRequestError, match=name) as caught:
            call(dot, 1)
        assert caught.value.code == "unsupported_metric"
    with pytest.raises(errors.InvalidRequestError) as caught:
        line.pairs(1, filter={"n": {"$near": 1}})
    assert caught.value.code == "invalid_filter"
    assert (line.count(), dot.count()) == (10, 0)


def test_skip_within_counts_neither_a_points_own_id_nor_a_replaced_point(line):
    ids, places = [3, "a", "b", 5, "c", 7], [3.1, 5.1, 20, 30, 5.1, 20.1]
    result = line.upsert(ids, [[x, 0] for x in places], skip_within=0.25)
    assert result == result.upserted == 4
    assert [(each.id, each.near) for each in result.skipped] == [("a", "5"), ("7", "b")]
    assert result.skipped[0].distance == pytest.approx(0.1, abs=1e-6)
    assert line.get(7, include=["vector"])[0].vector.tolist() == [7, 0]
    assert pickle.loads(pickle.dumps(result)).skipped == result.skipped
    assert line.upsert([], [], skip_within=1).skipped == line.upsert([3], [[4, 0]]).skipped == []


@pytest.mark.parametrize(("radius", "batch_size"), [(0.02, None), (0.3, None), (0.05, 170)])
def test_skip_within_is_as_if_points_were_written_one_by_one(db, radius, batch_size):
    rng = np.random.default_rng(1)
    collection = db.create_collection("some", dim=2, metric="euclidean")
    held = dict(zip(map(str, range(10)), rng.random((10, 2), np.float32), strict=True))
    collection.upsert(held, list(held.values()))
    ids, vectors = rng.integers(3, 150, 500).astype(str).tolist(), rng.random((500, 2), np.float32)
    skipped, written = [], set()
    for id, vector in zip(ids, vectors, strict=True):
        others = [each for each in held if each != id]
        distances = reference.distances("euclidean", [held[each] for each in others], vector)[0]
        if distances.min() <= radius:
            skipped.append((id, others[distances.argmin()]))
        else:
            held[id] = vector
            written.add(id)

    result = collection.upsert(ids, vectors, skip_within=radius, batch_size=batch_size)
    assert [(each.id, each.near) for each in result.skipped] == skipped
    assert batch_size or result == len(written)
    points = collection.scroll(limit=1000, include=["vector"]).points
    assert {each.id: each.vector.tolist() for each in points} == {
        id: vector.tolist() for id, vector in held.items()
    }


@pytest.mark.parametrize("kind", ["embedded", "sync", "cluster"])
def test_writers_at_once_cannot_both_add_a_vector(db):
    collection, vectors = db.create_collection("race", dim=24), reference.embeddings(12, 24)[0]

    def write(writer):
        return sum(
            collection.upsert(f"{writer}-{n}", [vector], skip_within=0)
            for n, vector in enumerate(vectors)
        )

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(write, range(4))) == collection.count() == 12


def test_hamming_codes(db):
    collection, codes = db.create_collection("bits", dim=70, metric="hamming"), np.ones((4, 70))
    codes[1, :2] = codes[2, :40] = codes[3, :41] = 0
    collection.upsert("a", codes[:1])
    assert collection.upsert(["b", "c", "d"], codes[1:], skip_within=1).skipped[0].near == "c"
    found = collection.pairs(2)
    assert (found.ids.tolist(), found.distances.tolist()) == ([["a", "b"]], [2])
