"""The released names, with their arguments and defaults. Never edit this file."""

import importlib
import inspect
from operator import attrgetter

import pytest

RESULTS = {
    "Point": "id metadata vector",
    "Hit": "id distance metadata vector",
    "Stats": "method probes candidates",
    "QueryResult": "hits stats",
    "NearResult": "hit failure_bound stats",
    "RangeResult": "hits truncated failure_bound stats",
    "ScrollResult": "points cursor",
    "CollectionInfo": "name dim metric target_recall count index indexed memory_bytes disk_bytes",
    "Quality": "calibration audit effort drift",
    "ClustersResult": "points sizes",
}
ERRORS = {
    "OrthoplexError": ("internal_error", Exception),
    "InvalidRequestError": ("invalid_request", ValueError),
    "NotFoundError": ("not_found", LookupError),
    "ConflictError": ("conflict", Exception),
    "StorageFullError": ("storage_full", Exception),
    "UnavailableError": ("unavailable", Exception),
}
CLIENT_ERRORS = {
    "TooLargeError": ("too_large", "InvalidRequestError"),
    "AuthenticationError": ("unauthenticated", "OrthoplexError"),
    "PermissionDeniedError": ("forbidden", "OrthoplexError"),
    "TransportError": ("no_reply", "UnavailableError"),
}


class Collection:
    def info(self): ...
    def configure(self, *, target_recall=None, index=None): ...
    def upsert(self, ids, vectors, metadata=None, *, batch_size=None, progress=False): ...
    def update_metadata(self, ids, metadata): ...
    def delete(self, ids=None, *, filter=None): ...
    def get(self, ids, *, include=None): ...
    def count(self, filter=None): ...
    def scroll(self, filter=None, *, limit=100, cursor=None, include=None): ...
    def query(
        self,
        vector=None,
        k=10,
        *,
        id=None,
        filter=None,
        recall=None,
        method="auto",
        probes=None,
        include=None,
    ): ...
    def query_batch(
        self, vectors, k=10, *, filter=None, recall=None, method="auto", probes=None, include=None
    ): ...
    def near(
        self, vector, radius, *, c=2.0, failure_probability=0.01, filter=None, include=None
    ): ...
    def range(
        self, vector, radius, *, limit=1000, failure_probability=0.01, filter=None, include=None
    ): ...
    def clusters(self, n, *, sample=1000, bits=3, seed=0, filter=None, include=None): ...
    def optimize(self): ...
    def quality(self): ...
    def backup(self, file): ...


class Database:
    def create_collection(self, name, dim, metric="cosine", *, target_recall=0.95, index=None): ...
    def collection(self, name): ...
    def list_collections(self): ...
    def unavailable_collections(self): ...
    def restore_collection(self, name, file, *, replace=False): ...
    def delete_collection(self, name): ...
    def close(self): ...


class VectorStore:
    def __init__(self, embedding, collection="langchain", database=None, metric="cosine"): ...
    def add_texts(self, texts, metadatas=None, *, ids=None): ...
    def delete(self, ids=None): ...
    def similarity_search(self, query, k=4): ...
    def similarity_search_with_score(self, query, k=4): ...
    def similarity_search_by_vector(self, embedding, k=4): ...
    def max_marginal_relevance_search(self, query, k=4, fetch_k=20, lambda_mult=0.5): ...
    def max_marginal_relevance_search_by_vector(
        self, embedding, k=4, fetch_k=20, lambda_mult=0.5
    ): ...


def connect(url="http://127.0.0.1:7420", api_key=None, *, timeout=60, retries=3, verify=True): ...


# The classes and functions above, and the lambdas below, only stand for signatures.
SIGNATURES = {
    "orthoplex_index": {
        "Database": lambda path, *, threads=None: 0,
        "Collection.query_batch": lambda self, vectors, k=10, *, threads=None: 0,
    },
    "orthoplex_client": {"Client": connect, "AsyncClient": connect},
    "orthoplex_index.warm_up": {"warm_up": lambda scratch=None: 0, "is_compiled": lambda: 0},
    "orthoplex_index.sketching": {
        "FastJL": lambda dim, k, seed=None: 0,
        "FastJL.__call__": lambda self, vectors: 0,
        "Quantizer": lambda levels, is_stochastic=False: 0,
        "Quantizer.__call__": lambda self, values, scale=1.0, seed=None: 0,
        "Quantizer.encode": lambda self, values, scale=1.0, seed=None: 0,
        "Quantizer.decode": lambda self, codes, scale=1.0: 0,
        "jl_dimension": lambda points, epsilon: 0,
        "lloyd_max": lambda bits: 0,
        "uniform": lambda bits: 0,
        "stochastic": lambda bits, bound=4.0: 0,
        "least_squares": lambda design, targets, epsilon=0.1, seed=None: 0,
        "noise_variance": lambda observed, design=None, window=None: 0,
        **dict.fromkeys(
            ["linear", "additive", "normalised", "maximum_likelihood", "one_bit"],
            lambda first, second: 0,
        ),
    },
}


def check_accepts(current, released):
    """Every call that fitted `released` fits `current`, and means the same."""
    now, then = inspect.signature(current).parameters, inspect.signature(released).parameters
    for place, (name, old) in enumerate(then.items()):
        assert name in now, (current, name)
        assert old.default is old.empty or now[name].default == old.default, (current, name)
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now)[place], now[name].kind) == (name, old.kind), current
    for new in (now[name] for name in now.keys() - then.keys()):
        assert new.default is not new.empty or new.kind is new.VAR_KEYWORD, (current, new)


@pytest.mark.parametrize("module", SIGNATURES)
def test_functions_and_constructors(module):
    for name, released in SIGNATURES[module].items():
        check_accepts(attrgetter(name)(importlib.import_module(module)), released)


@pytest.mark.parametrize(
    ("module", "kind", "released"),
    [
        ("orthoplex_index", "Database", Database),
        ("orthoplex_index", "Collection", Collection),
        ("orthoplex_client", "Client", Database),
        ("orthoplex_client", "Collection", Collection),
        ("orthoplex_client", "AsyncClient", Database),
        ("orthoplex_client", "AsyncCollection", Collection),
        ("orthoplex_client.langchain", "OrthoplexVectorStore", VectorStore),
    ],
)
def test_methods(module, kind, released):
    package = importlib.import_module(module)
    assert kind in package.__all__
    for name, method in inspect.getmembers(released, inspect.isfunction):
        check_accepts(current := getattr(getattr(package, kind), name), method)
        assert inspect.iscoroutinefunction(current) == kind.startswith("Async")


@pytest.mark.parametrize("module", ["orthoplex_index", "orthoplex_client"])
def test_results_and_errors(module):
    package = importlib.import_module(module)
    assert {*RESULTS, *ERRORS, "BatchResult", "GetResult"} <= set(package.__all__)
    for name, fields in RESULTS.items():
        made = getattr(package, name)(*fields.split())
        assert [getattr(made, each) for each in fields.split()] == fields.split()
    assert package.Point("a") == package.Point(id="a", metadata=None, vector=None)
    assert package.Hit("a", 1.0) == package.Hit(id="a", distance=1.0, metadata=None, vector=None)
    assert package.GetResult([package.Point("a")]).points == [package.Point("a")]
    for name, (code, builtin) in ERRORS.items():
        error = getattr(package, name)("why")
        assert isinstance(error, package.OrthoplexError) and isinstance(error, builtin)
        assert (error.code, error.detail, str(error)) == (code, "why", "why")
        assert type(error)(detail="why", code="other").code == "other"


def test_the_clients_own_errors():
    package = importlib.import_module("orthoplex_client")
    assert set(CLIENT_ERRORS) <= set(package.__all__)
    for name, (code, base) in CLIENT_ERRORS.items():
        error = getattr(package, name)("why", status=400)
        assert isinstance(error, getattr(package, base))
        assert (error.code, error.status) == (code, 400)
