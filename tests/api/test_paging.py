"""The cursors of pairs and duplicates, which only HTTP shows."""

import httpx
import numpy as np
import pytest

import orthoplex_client

pytestmark = pytest.mark.parametrize("kind", ["sync", "cluster"])

COPIES = 500  # whose pairs are more than a page holds


@pytest.fixture
def copies(db):
    collection = db.create_collection("copies", dim=2, metric="euclidean")
    collection.upsert(range(COPIES), np.ones((COPIES, 2)))
    return collection


@pytest.fixture
def post(db):
    with httpx.Client(base_url=f"{db._session.url}/v1/collections", timeout=60) as http:
        yield lambda path, **body: http.post(path, json=body).json()


def test_pages_go_on_through_writes(copies, post):
    found, cursors = [], [None]
    while cursors == [None] or cursors[-1]:
        page = post("copies/pairs", radius=0, cursor=cursors[-1])
        found += [(pair["a"], pair["b"]) for pair in page["pairs"]]
        cursors.append(page["cursor"])
        copies.update_metadata(range(0, COPIES, 7), [{"seen": len(found)}] * 72)
        copies.upsert([f"far {len(cursors)}"], [[len(cursors), 9]])
    assert len(cursors) > 2
    assert found == [(str(a), str(b)) for a in range(COPIES) for b in range(a + 1, COPIES)]


def test_a_cursor_is_refused_if_damaged_or_from_another_search(db, copies, post):
    db.create_collection("other", dim=2, metric="euclidean")
    search = {"radius": 1, "filter": {"a": {"$ne": 1}, "b": {"$ne": 1}}}
    cursor = post("copies/pairs", **search)["cursor"]
    damaged = cursor[:20] + "AB"[cursor[20] == "A"] + cursor[21:]
    refused = [("copies/pairs", {"cursor": each}) for each in ("", "é", "0" * 16, damaged)]
    refused += [("copies/pairs", {"cursor": each}) for each in (cursor[:-4], f"1{cursor}")]
    refused += [("copies/pairs", {"radius": 2}), ("copies/pairs", {"filter": None})]
    refused += [("copies/duplicates", {}), ("other/pairs", {})]
    for path, changes in refused:
        assert post(path, **search | {"cursor": cursor} | changes)["code"] == "invalid_cursor"
    reordered = dict(reversed(search["filter"].items()))
    assert "pairs" in post("copies/pairs", radius=1.0, filter=reordered, cursor=cursor)


def test_only_a_write_that_may_skip_says_what_it_skipped(copies, post):
    points = [{"id": "new", "vector": [5, 5]}]
    assert post("copies/points", points=points) == {"upserted": 1}
    assert post("copies/points", points=points, skip_within=1) == {"upserted": 1, "skipped": []}


def test_the_clients_own_batches_report_every_skipped_point(db):
    collection, count = db.create_collection("docs", 1, "euclidean"), orthoplex_client.batches.ITEMS
    result = collection.upsert(
        range(count + 10), np.arange(count + 10)[:, None] % count, skip_within=0.5
    )
    assert result == count
    assert [(each.id, each.near) for each in result.skipped] == [
        (str(count + n), str(n)) for n in range(10)
    ]
