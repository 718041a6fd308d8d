"""Collections whose model makes their vectors."""

import io

import httpx
import numpy as np
import pytest

from orthoplex_client import Client
from orthoplex_index import Database
from orthoplex_index.embedding.models import load_model
from tests.support.models import MINILM, write_model

TEXTS = {
    "reset": "Reset a forgotten password",
    "printer": "The printer shows error E1042",
    "soup": "Simmer the onions in broth",
}


@pytest.fixture
def docs(db):
    docs = db.create_collection("docs", model=MINILM)
    docs.upsert(TEXTS, texts=TEXTS.values())
    return docs


def made(*texts):
    return load_model(MINILM).embed(texts)


def stored(docs, *ids):
    return np.array([each.vector for each in docs.get(ids, include=["vector"])])


def nearest(docs, text, **options):
    return docs.query(text=text, k=1, mode="vector", **options).hits[0]


def test_texts_become_vectors(db, docs):
    assert (docs.dim, docs.metric, docs.info().model) == (384, "cosine", MINILM)
    assert np.allclose(stored(docs, *TEXTS), made(*TEXTS.values()), atol=1e-5)
    hit = nearest(docs, "cooking dinner")
    assert (hit.id, hit.metadata, hit.score) == ("soup", {"text": TEXTS["soup"]}, None)
    assert hit.distance == pytest.approx(1 - made("cooking dinner")[0] @ made(TEXTS["soup"])[0])
    assert nearest(docs, "cooking dinner", vector=made(TEXTS["reset"])[0]).id == "reset"
    assert db.create_collection("docs", 384, model=MINILM).count() == 3


def test_a_text_is_a_hybrid_query_by_default(docs):
    hits = docs.query(text="cannot log in, E1042").hits
    assert [hit.id for hit in hits] == ["printer", "reset", "soup"]
    assert all(None not in (hit.score, hit.distance) for hit in hits)
    assert [hit.distance for hit in docs.query(text="E1042", mode="keyword").hits] == [None]


def test_near_and_range_take_a_text(docs):
    distance = 1 - made("I forgot my password")[0] @ made(TEXTS["reset"])[0]
    hit = docs.near(text="I forgot my password", radius=0.4, c=1).hit
    assert (hit.id, hit.distance) == ("reset", pytest.approx(distance, abs=1e-5))
    assert docs.near(text="Whales sing", radius=0.4, c=1).hit is None
    found = docs.range(text=TEXTS["soup"], radius=2, filter={"$id": {"$ne": "reset"}})
    assert [hit.id for hit in found.hits] == ["soup", "printer"]


@pytest.mark.parametrize("method", ["near", "range"])
def test_a_radius_search_says_why_it_cannot_use_a_text(db, docs, errors, method):
    plain = db.create_collection("plain", 2)
    for collection, given, words in (
        (plain, {"text": "soup"}, "no model"),
        (docs, {"text": "soup", "id": "soup"}, "or else a text"),
        (docs, {"text": "soup", "vector": np.ones(384)}, "or else a text"),
        (docs, {"text": "a" * 20_000}, "limit"),
        (docs, {"text": ["soup"]}, "string"),
    ):
        with pytest.raises(errors.InvalidRequestError, match=words):
            getattr(collection, method)(radius=0.1, **given)


def test_the_text_may_be_in_the_metadata_and_of_any_length(db):
    docs = db.create_collection("docs", model=MINILM, text_field="body")
    texts = ["", "whale " * 170_000]
    docs.upsert(["empty", "long"], metadata=[{"body": each} for each in texts])
    assert np.allclose(stored(docs, "empty", "long"), made("", "whale " * 254), atol=1e-5)
    assert docs.get(["long"])[0].metadata == {"body": texts[1]}


def test_a_patch_keeps_the_vector_and_an_upsert_makes_a_new_one(docs):
    before = stored(docs, "soup")
    docs.update_metadata(["soup"], [{"text": "Whales sing"}])
    assert np.array_equal(stored(docs, "soup"), before)
    docs.upsert(["soup"], texts=["Whales sing"])
    assert np.allclose(stored(docs, "soup"), made("Whales sing"), atol=1e-5)


def test_a_backup_keeps_the_model(db, docs):
    docs.backup(file := io.BytesIO())
    copy = db.restore_collection("copy", io.BytesIO(file.getvalue()))
    copy.upsert(["whale"], texts=["Whales sing"])
    assert [nearest(copy, each).id for each in ("ocean", "cooking")] == ["whale", "soup"]
    assert copy.near(text="Whales sing", radius=0.01).hit.id == "whale"


def test_wrong_calls_name_their_cause(db, docs, errors):
    for call, words in (
        (lambda: db.create_collection("new", model="../other"), f"offered are {MINILM}"),
        (lambda: db.create_collection("new", 100, model=MINILM), "384 numbers"),
        (lambda: db.create_collection("new", metric="hamming", model=MINILM), "metric"),
        (lambda: docs.upsert(["a", "b"], texts=["fine", None]), r"\[1\].*no text in the field"),
        (lambda: docs.upsert(["a"], metadata=[{"text": 7}]), "no text in the field"),
        (lambda: docs.upsert(["a"], texts=["\ud800"]), "(?i)unicode|utf-8|json"),
        (lambda: docs.query(text="a" * 20_000), "limit"),
    ):
        with pytest.raises(errors.InvalidRequestError, match=words):
            call()
    with pytest.raises(errors.ConflictError, match=f"exists with model {MINILM}"):
        db.create_collection("docs", 384)  # as a client that knows nothing of models asks
    assert [(each.name, each.count) for each in db.list_collections()] == [("docs", 3)]


@pytest.mark.parametrize(("name", "code"), [(MINILM, "model_changed"), ("gone", "unknown_model")])
def test_without_its_model_a_collection_does_all_but_embed(db, errors, tmp_path, name, code):
    rows = write_model(tmp_path / "models" / name)
    with pytest.MonkeyPatch.context() as patch, Database(tmp_path / "elsewhere") as elsewhere:
        patch.setenv("ORTHOPLEX_MODELS", str(tmp_path / "models"))
        original = elsewhere.create_collection("docs", model=name)
        original.upsert(["red"], texts=["red"])
        original.backup(tmp_path / "backup")
    docs = db.restore_collection("docs", tmp_path / "backup")
    for call in (lambda: docs.upsert(["blue"], texts=["blue"]), lambda: docs.query(text="red")):
        with pytest.raises(errors.OrthoplexError, match=name) as raised:
            call()
        assert raised.value.code == code
    docs.upsert(["green"], [rows["green"]], texts=["green"])
    assert [hit.id for hit in docs.query(rows["red"]).hits] == ["red", "green"]
    assert [each.model for each in db.list_collections()] == [name]
    docs.backup(tmp_path / "again")
    assert db.restore_collection("again", tmp_path / "again").count() == 2


@pytest.mark.parametrize("kind", ["sync", "cluster"])
def test_one_request_may_mix_given_and_made_vectors(docs, kind, server, cluster):
    url = cluster.urls["router"] if kind == "cluster" else server.url
    given = np.eye(384)[0]
    points = [
        {"id": "made", "text": "Whales sing"},
        {"id": "given", "text": "Whales sing", "vector": given.tolist()},
        {"id": "within", "metadata": {"text": "Owls hoot"}},
    ]
    path = f"{url}/v1/collections/docs/points"
    refused = httpx.post(path, json={"points": [*points, {"id": "bare"}]}, timeout=60)
    assert "points[3].vector (id 'bare') is missing" in refused.json()["detail"]
    assert docs.count() == 3
    assert httpx.post(path, json={"points": points}, timeout=60).json() == {"upserted": 3}
    expected = [*made("Whales sing", "Owls hoot"), given]
    assert np.allclose(stored(docs, "made", "within", "given"), expected, atol=1e-5)


def test_only_a_router_needs_the_model(cluster, tmp_path):
    write_model(tmp_path / "tiny")
    cluster.add("offering", "router", 2, "--models", str(tmp_path), "--workers", "2")
    cluster.start("offering")
    try:
        cluster.wait_until_ready("offering")
        with Client(cluster.urls["offering"]) as client:
            docs = client.create_collection("colours", model="tiny")
            docs.upsert(["r", "g", "b"], texts=["red", "green", "blue"])
            assert nearest(docs, "green").id == docs.query(text="green").hits[0].id == "g"
            assert docs.near(text="green", radius=0.01).hit.id == "g"
            client.delete_collection("colours")
    finally:
        del cluster.urls["offering"], cluster.commands["offering"]
        (router := cluster.processes.pop("offering")).terminate()
        router.wait(60)
