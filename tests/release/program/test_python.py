"""The released Python API at work: embedded, sync and async. Never edit this file."""

import asyncio
import io
import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding

import orthoplex_client
import orthoplex_index
from orthoplex_client.langchain import OrthoplexVectorStore
from orthoplex_index import sketching
from orthoplex_index.warm_up import is_compiled, warm_up

VECTORS = np.random.default_rng(0).standard_normal((300, 16)).astype(np.float32)
METADATA = [{"n": n, "even": n % 2 == 0} for n in range(300)]
BOTH = ["metadata", "vector"]
INDEX = {
    "family": "hadamard",
    "tables": 4,
    "polytope_dim": 8,
    "reduced_dim": 16,
    "spill": 2,
    "sketch_bits": 4,
    "sketch_dim": 16,
    "seed": 1,
}


class Awaiting:
    """An async client or collection, called as a sync one is."""

    def __init__(self, wrapped, runner):
        self.wrapped, self.runner = wrapped, runner

    def __getattr__(self, name):
        def call(*arguments, **options):
            result = self.runner.run(member(*arguments, **options))
            is_collection = isinstance(result, orthoplex_client.AsyncCollection)
            return Awaiting(result, self.runner) if is_collection else result

        return call if callable(member := getattr(self.wrapped, name)) else member


@pytest.fixture(params=["embedded", "sync", "async"])
def way(request):
    return request.param


@pytest.fixture
def package(way):
    return orthoplex_index if way == "embedded" else orthoplex_client


@pytest.fixture
def db(way, served, tmp_path):
    with asyncio.Runner() as runner:
        if way == "embedded":
            db = orthoplex_index.Database(tmp_path / "data", threads=2)
        elif way == "sync":
            db = orthoplex_client.Client(served.url, None, timeout=400, retries=1, verify=False)
        else:
            db = Awaiting(orthoplex_client.AsyncClient(served.url, timeout=400), runner)
        yield db
        for each in db.list_collections():
            db.delete_collection(each.name)
        db.close()


@pytest.fixture
def docs(db):
    docs = db.create_collection("docs", 16, "euclidean", target_recall=0.9, index=INDEX)
    assert docs.upsert(range(300), VECTORS, METADATA).upserted == 300
    return docs


@contextmanager
def refused(kind, code):
    with pytest.raises(kind) as caught:
        yield
    assert caught.value.code == code and caught.value.detail


def ids(items):
    return [each.id for each in items]


def test_collections(package, db, docs):
    assert (docs.name, docs.dim, docs.metric) == ("docs", 16, "euclidean")
    db.create_collection("docs", 16, "euclidean", target_recall=0.9, index=INDEX)
    info = db.collection("docs").info()
    assert isinstance(info, package.CollectionInfo) and info.index.items() >= INDEX.items()
    assert (info.name, info.dim, info.metric, info.count) == ("docs", 16, "euclidean", 300)
    assert info.target_recall == 0.9 and info.memory_bytes > 0 and info.disk_bytes > 0
    changed = docs.configure(target_recall=0.8, index={"tables": 2, "seed": None})
    assert (changed.target_recall, changed.index["tables"], changed.index["spill"]) == (0.8, 2, 2)
    plain = db.create_collection("plain", dim=2).info()
    assert (plain.metric, plain.target_recall, plain.indexed) == ("cosine", 0.95, 0)
    assert db.delete_collection("plain") is None
    assert [each.name for each in db.list_collections()] == ["docs"]
    assert db.unavailable_collections() == {}


def test_points(package, docs, capsys):
    assert docs.upsert(["a", "b"], VECTORS[:2].tolist(), batch_size=1, progress=True) == 2
    assert capsys.readouterr().err
    assert docs.update_metadata([7, "none"], [{"even": None, "x": 1}, {}]).updated == 1
    got = docs.get([7, "none", "a"], include=BOTH)
    assert isinstance(got, package.GetResult) and isinstance(got[0], package.Point)
    assert [(each.id, each.metadata) for each in got.points] == [
        ("7", {"n": 7, "x": 1}),
        ("a", None),
    ]
    assert got[0].vector.dtype == np.float32 and (got[0].vector == VECTORS[7]).all()
    assert docs.get(8) == [package.Point("8", METADATA[8])]
    assert docs.delete(["a", "b", "none"]).deleted == 2
    assert docs.delete(filter={"n": {"$gte": 6}}) == 294
    assert (docs.count().count, docs.count({"even": True})) == (6, 3)
    page = docs.scroll({"even": True}, limit=2)
    rest = docs.scroll({"even": True}, cursor=page.cursor, include=[])
    assert isinstance(page, package.ScrollResult) and ids(page.points) == ["0", "2"]
    assert (rest.points, rest.cursor) == ([package.Point("4")], None)


def test_filters(docs):
    docs.upsert(["deep"], VECTORS[:1], [{"a": {"b": ["x", "y"]}}])
    for filter, count in [
        ({"n": {"$eq": 1.0}}, 1),
        ({"n": {"$ne": 1}}, 300),
        ({"n": {"$in": [1, 2]}}, 2),
        ({"n": {"$nin": [1, 2]}}, 299),
        ({"n": {"$gt": 1, "$lte": 4}}, 3),
        ({"n": {"$not": {"$lt": 299}}}, 2),
        ({"n": {"$exists": False}}, 1),
        ({"$and": [{"even": True}, {"n": {"$gte": 296}}]}, 2),
        ({"$or": [{"n": 1}, {"a.b": "y"}]}, 2),
        ({"$not": {"even": True}}, 151),
    ]:
        assert docs.count(filter) == count, filter


def test_searches(way, package, docs):
    distances = np.linalg.norm(VECTORS - VECTORS[4], axis=1)
    order = list(map(str, distances.argsort()))
    found = docs.query(VECTORS[4], 3, method="exact", include=BOTH)
    assert isinstance(found, package.QueryResult) and ids(found.hits) == order[:3]
    hit = found.hits[0]
    assert isinstance(hit, package.Hit) and isinstance(found.stats, package.Stats)
    assert (hit.distance, hit.metadata, *hit.vector) == (0, METADATA[4], *VECTORS[4])
    assert (found.stats.method, found.stats.probes, found.stats.candidates) == ("exact", 0, 300)
    assert ids(docs.query(id=4, recall=1).hits) == order[1:11]
    probed = docs.query(VECTORS[4], k=1, filter={"even": True}, method="lsh", probes=20)
    assert (ids(probed.hits), probed.stats.method) == (["4"], "lsh")

    threads = {"threads": 1} if way == "embedded" else {}
    batch = docs.query_batch(VECTORS[4:6], 2, filter={"even": True}, recall=1, **threads)
    assert isinstance(batch, package.BatchResult) and batch.ids.shape == (2, 2)
    assert (batch.ids[0, 0], batch.distances[0, 0], batch.results[0].hits[0].id) == ("4", 0, "4")
    batch = docs.query_batch(VECTORS[:1], method="lsh", probes=20, include=[])
    assert batch.results[0].hits[0] == package.Hit("0", 0)

    sure = {"failure_probability": 0, "filter": {"n": {"$gte": 0}}, "include": ["vector"]}
    near = docs.near(VECTORS[4] + 0.01, 0.1, c=1.5, **sure)
    assert isinstance(near, package.NearResult) and near.stats.method == "exact"
    assert (near.hit.id, near.failure_bound, len(near.hit.vector)) == ("4", 0, 16)
    assert docs.near(VECTORS[4] + 100, 0.1).hit is None
    within = docs.range(VECTORS[4], 100, limit=5, **sure)
    assert isinstance(within, package.RangeResult) and within.stats.method == "exact"
    assert (ids(within.hits), within.truncated, within.failure_bound) == (order[:5], True, 0)

    groups = docs.clusters(2, sample=40, bits=4, seed=1, filter={"even": True}, include=BOTH)
    assert isinstance(groups, package.ClustersResult) and sum(groups.sizes) == 40
    for each in groups.points:
        assert each.cluster in (0, 1) and np.isfinite([each.x, each.y]).all()
        assert each.metadata["even"] and (each.vector == VECTORS[int(each.id)]).all()


def test_upkeep_and_quality(orthoplex, package, docs):
    def audited():
        docs.query_batch(VECTORS[:20], method="lsh", recall=0.6)
        return docs.quality().audit

    audit = orthoplex.wait_for(audited)
    assert audit.queries > 0 and audit.asked == pytest.approx(0.6)
    assert 0 <= audit.low <= audit.high <= 1 and 0 <= audit.recall <= 1
    assert docs.optimize().indexed == 300
    quality = docs.quality()
    assert isinstance(quality, package.Quality) and quality.effort > 0
    assert quality.calibration[-1].probes > 0 and 0 <= quality.calibration[-1].recall <= 1
    for drift in (quality.drift.inserts, quality.drift.queries):
        assert drift is None or isinstance(drift, float)


def test_metrics(db):
    expected = {"cosine": 0.5, "euclidean": 2**0.5, "dot": -1, "manhattan": 2, "hamming": 2}
    for metric, distance in expected.items():
        (docs := db.create_collection(metric, 3, metric)).upsert("a", [[1, 1, 0]])
        assert docs.query([0, 1, 1]).hits[0].distance == pytest.approx(distance)


def test_families(db):
    for family in ("hadamard", "fast", "gaussian", "fast-discrete", "hyperplane", "bit-sampling"):
        docs = db.create_collection(family, 16, "hamming", index={"family": family})
        assert docs.info().index["family"] == family


def test_backups(package, db, docs, tmp_path):
    docs.backup(tmp_path / "file")
    docs.backup(memory := io.BytesIO())
    assert db.restore_collection("copy", str(tmp_path / "file")).count() == 300
    with refused(package.ConflictError, "collection_exists"):
        db.restore_collection("copy", tmp_path / "file")
    again = db.restore_collection("copy", io.BytesIO(memory.getvalue()), replace=True)
    assert again.get([5]) == docs.get([5])


def test_error_codes(package, db, docs):
    for code, call in {
        "invalid_request": lambda: docs.query(VECTORS[0], k=0),
        "invalid_name": lambda: db.create_collection("a b", 2),
        "invalid_settings": lambda: db.create_collection("none", 0),
        "invalid_id": lambda: docs.get([""]),
        "invalid_vector": lambda: docs.upsert([1], [[np.nan] * 16]),
        "dimension_mismatch": lambda: docs.query([1, 2]),
        "invalid_metadata": lambda: docs.upsert([1], VECTORS[:1], [7]),
        "invalid_filter": lambda: docs.count({"n": {"$nonsense": 1}}),
        "invalid_cursor": lambda: docs.scroll(cursor="nonsense"),
        "invalid_archive": lambda: db.restore_collection("none", io.BytesIO(b"nonsense")),
        "unsupported_metric": lambda: db.create_collection("dot", 1, "dot").near([1], 1),
    }.items():
        with refused(package.InvalidRequestError, code):
            call()
    with refused(package.NotFoundError, "collection_not_found"):
        db.collection("none")
    with refused(package.NotFoundError, "point_not_found"):
        docs.query(id="none")
    with refused(package.ConflictError, "collection_exists"):
        db.create_collection("docs", 3)


def test_closing(served, tmp_path):
    async def closed_async():
        async with orthoplex_client.AsyncClient(served.url) as client:
            await client.list_collections()
        await client.list_collections()

    with (
        orthoplex_index.Database(str(tmp_path)) as db,
        orthoplex_client.Client(served.url) as client,
    ):
        assert isinstance(db.create_collection("docs", 1), orthoplex_index.Collection)
        assert isinstance(client.create_collection("docs", 1), orthoplex_client.Collection)
        client.delete_collection("docs")
    with refused(orthoplex_index.UnavailableError, "closed"):
        db.list_collections()
    for call in (client.list_collections, lambda: asyncio.run(closed_async())):
        with refused(orthoplex_client.UnavailableError, "closed"):
            call()


def test_folders_that_cannot_be_used(orthoplex, served, tmp_path):
    with refused(orthoplex_index.ConflictError, "folder_locked"):
        orthoplex_index.Database(orthoplex.folder / "orthoplex-data")
    with orthoplex_index.Database(tmp_path) as db:
        old = db.create_collection("docs", 1)
        old.backup(tmp_path / "backup")
        db.restore_collection("docs", tmp_path / "backup", replace=True)
        with refused(orthoplex_index.UnavailableError, "unavailable"):
            old.count()
    for file in tmp_path.glob("collections/docs/*.mdb"):
        file.write_bytes(b"nonsense" * 4096)
    with orthoplex_index.Database(tmp_path) as db:
        assert list(db.unavailable_collections()) == ["docs"]
        with refused(orthoplex_index.UnavailableError, "collection_damaged"):
            db.collection("docs")
    (tmp_path / "orthoplex-format").write_text("9999")
    with refused(orthoplex_index.UnavailableError, "newer_format"):
        orthoplex_index.Database(tmp_path)


def test_a_server_that_does_not_answer():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with refused(orthoplex_client.TransportError, "no_reply"):
            orthoplex_client.Client(url, retries=0).list_collections()
        silent.listen()
        with refused(orthoplex_client.TransportError, "timeout"):
            orthoplex_client.Client(url, retries=0, timeout=0.05).list_collections()


@pytest.mark.parametrize("way", ["embedded", "sync"])
def test_langchain(db):
    embedding, texts = DeterministicFakeEmbedding(size=8), ["one", "two"]
    store = OrthoplexVectorStore.from_texts(
        texts, embedding, [{"n": 1}, {"n": 2}], ids=["a", "b"], collection="notes", database=db
    )
    assert store.embeddings is embedding and store.add_texts(["three"], ids=["c"]) == ["c"]
    assert db.collection("notes").get("a")[0].metadata == {"n": 1, "page_content": "one"}
    vector = embedding.embed_query("two")
    for (found,) in (
        store.get_by_ids(["b"]),
        store.similarity_search("one", k=1, filter={"n": 2}, recall=0.99),
        store.similarity_search_by_vector(vector, 1),
        store.max_marginal_relevance_search("two", 1, fetch_k=2, lambda_mult=0.3),
        store.max_marginal_relevance_search_by_vector(vector, 1),
    ):
        assert (found.id, found.page_content, found.metadata) == ("b", "two", {"n": 2})
    assert store.similarity_search_with_score("two")[0][1] == pytest.approx(0, abs=1e-6)
    assert store.similarity_search_with_relevance_scores("two")[0][1] == pytest.approx(1)
    assert store.delete(["a"]) and store.delete(filter={"n": 2})
    assert ids(OrthoplexVectorStore(embedding, "notes", db).similarity_search("two")) == ["c"]


def test_sketching():
    rng = np.random.default_rng(0)
    pair = rng.standard_normal((2, 4000)).cumsum(axis=0)
    x, y = pair / np.linalg.norm(pair, axis=1, keepdims=True)
    k = sketching.jl_dimension(points=1000, epsilon=0.3)
    project = sketching.FastJL(4000, k, seed=0)
    projected = project([x, y])
    assert (project.dim, project.k, projected.shape) == (4000, 768, (2, 768))
    for name in ("linear", "additive", "normalised", "maximum_likelihood", "one_bit"):
        assert getattr(sketching, name)(*projected) == pytest.approx(x @ y, abs=0.2)
    for each in (sketching.lloyd_max(4), sketching.uniform(4), sketching.stochastic(4, bound=5)):
        codes = each.encode(projected, scale=k**-0.5, seed=0)
        assert isinstance(each, sketching.Quantizer) and len(each.levels) == 16
        assert codes.dtype == np.uint8 and each.is_stochastic == (each.levels[-1] == 5)
        assert (each.decode(codes, scale=k**-0.5) == each(projected, k**-0.5, 0)).all()
        assert sketching.normalised(*each.decode(codes)) == pytest.approx(x @ y, abs=0.2)
    design = rng.standard_normal((2000, 2))
    solved = sketching.least_squares(design, design @ [1, 2], epsilon=0.2, seed=0)
    assert solved == pytest.approx([1, 2], abs=1e-3)
    assert sketching.noise_variance(pair[0], window=200) == pytest.approx(1, abs=0.3)


def test_warming_up(served, tmp_path):
    warm_up(tmp_path)
    assert is_compiled()


@pytest.mark.parametrize(
    "variable", ["ORTHOPLEX_KERNEL_CACHE", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"]
)
def test_the_kernel_cache_may_be_moved(variable, tmp_path):
    others = ("ORTHOPLEX_KERNEL_CACHE", "NUMBA_CACHE_DIR")
    env = {name: value for name, value in os.environ.items() if name not in others}
    code = "from orthoplex_index.warm_up import is_compiled; assert not is_compiled()"
    subprocess.run([sys.executable, "-c", code], env=env | {variable: str(tmp_path)}, check=True)
    assert list(tmp_path.iterdir())
