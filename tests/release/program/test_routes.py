"""The released routes, with their bodies, replies and refusals. Never edit this file."""

import base64
import resource
import select
import shutil
import socket
import ssl
import struct
import subprocess
import sys
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from unittest.mock import ANY

import httpx
import pytest

import orthoplex_client
from orthoplex_client import Client

C = "/v1/collections/docs"
JSON = {"content-type": "application/json"}
PACKED = base64.b64encode(struct.pack("<2f", 3, 4)).decode()
STATS = {"method": "exact", "probes": 0, "candidates": ANY}
INFO = {"name": "docs", "dim": 2, "metric": "euclidean"} | dict.fromkeys(
    ["target_recall", "count", "index", "indexed", "memory_bytes", "disk_bytes"], ANY
)
SETTINGS = {"dim": 2, "metric": "euclidean", "target_recall": 0.9, "index": {"seed": 1}}
POINTS = [{"id": 1, "vector": [0, 0], "metadata": {"n": 1}}, {"id": "b", "vector": PACKED}]
SHOWN = {"filter": {"n": 2}, "include": ["metadata", "vector"], "encoding": "base64"}
B = {"id": "b", "metadata": {"n": 2}, "vector": PACKED}
HIT = B | {"distance": 5}
NEAREST = SHOWN | {"k": 1, "recall": 0.9, "method": "auto"}
WITHIN = SHOWN | {"vector": [0, 0], "radius": 6, "failure_probability": 0}

# The method, the path after C, the body, and what the reply holds at least.
STEPS = [
    ("PUT", "", SETTINGS, INFO),
    ("POST", "/points", {"points": POINTS}, {"upserted": 2}),
    ("PATCH", "/points", {"points": [{"id": "b", "metadata": {"n": 2}}]}, {"updated": 1}),
    ("PATCH", "", {"target_recall": 0.8, "index": {"tables": 2}}, INFO | {"target_recall": 0.8}),
    ("GET", "", None, INFO | {"count": 2, "index": {"seed": 1, "tables": 2}}),
    (
        "POST",
        "/points/get",
        {"ids": ["b"], "include": ["vector"]},
        {"points": [{"vector": [3, 4]}]},
    ),
    ("POST", "/points/count", None, {"count": 2}),
    ("POST", "/points/count", {"filter": {"n": 1}}, {"count": 1}),
    (
        "POST",
        "/points/scroll",
        SHOWN | {"limit": 5, "cursor": None},
        {"points": [B], "cursor": None},
    ),
    ("POST", "/query", NEAREST | {"vector": [0, 0]}, {"hits": [HIT], "stats": STATS}),
    ("POST", "/query", {"id": 1, "probes": 5}, {"hits": [{"id": "b", "metadata": {"n": 2}}]}),
    (
        "POST",
        "/query/batch",
        NEAREST | {"vectors": [[0, 0]], "probes": 5},
        {"results": [{"hits": [HIT], "stats": STATS}]},
    ),
    ("POST", "/near", WITHIN | {"c": 1}, {"hit": HIT, "failure_bound": 0, "stats": STATS}),
    (
        "POST",
        "/range",
        WITHIN | {"limit": 5},
        {"hits": [HIT], "truncated": False, "failure_bound": 0, "stats": STATS},
    ),
    (
        "POST",
        "/clusters",
        SHOWN | {"n": 1, "sample": 5, "bits": 2, "seed": 1},
        {"points": [B | {"cluster": 0, "x": ANY, "y": ANY}], "sizes": [1]},
    ),
    ("POST", "/optimize", None, INFO),
    (
        "GET",
        "/quality",
        None,
        {
            "calibration": [],
            "audit": None,
            "effort": 1,
            "drift": {"inserts": None, "queries": None},
        },
    ),
    ("POST", "/points/delete", {"ids": [1]}, {"deleted": 1}),
    ("POST", "/points/delete", {"filter": {"n": 3}}, {"deleted": 0}),
]


def check_holds(found, expected):
    """Equal, but for keys that were added."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            check_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            check_holds(*pair)
    else:
        assert expected == found


def check_problem(reply, status, code):
    assert (reply.status_code, reply.headers["content-type"]) == (
        status,
        "application/problem+json",
    )
    check_holds(
        reply.json(), {"type": ANY, "title": ANY, "status": status, "code": code, "detail": ANY}
    )


def use_every_route(http):
    assert http.put(C, json=SETTINGS).status_code == 201
    for method, path, body, expected in STEPS:
        reply = http.request(method, C + path, json=body)
        assert reply.status_code == 200, (path, reply.text)
        check_holds(reply.json(), expected)
    check_holds(http.get("/v1/collections").json(), {"collections": [INFO], "unavailable": {}})
    archive = http.get(f"{C}/snapshot").content
    assert archive.startswith(b"ORTHOPLEX BACKUP")
    kept = http.put(f"{C}/snapshot", content=archive, headers={"if-none-match": "*"})
    check_problem(kept, 409, "collection_exists")
    check_holds(http.put(f"{C}/snapshot", content=archive).json(), INFO | {"count": 1})
    check_holds(http.delete(C).json(), {"status": "deleted"})
    check_problem(http.get(C), 404, "collection_not_found")


@pytest.fixture
def http(served):
    with httpx.Client(base_url=served.url, timeout=400) as http:
        yield http
        http.delete(C)


def test_the_api(http):
    use_every_route(http)


def test_health_pages_and_metrics(http):
    check_holds(http.get("/healthz").json(), {"status": "ok"})
    check_holds(http.get("/readyz").json(), {"status": "ready"})
    for page in ("/", "/docs"):
        assert http.get(page).raise_for_status().headers["content-type"].startswith("text/html")
    assert "post" in http.get("/openapi.json").json()["paths"]["/v1/collections/{name}/query"]
    http.put(C, json=SETTINGS)
    http.post(f"{C}/query", json={"vector": [0, 0]})
    metrics = http.get("/metrics").text
    names = "request_seconds candidates points indexed_points memory_bytes disk_bytes"
    names += " audited_recall audited_recall_low asked_recall effort insert_drift query_drift"
    for name in [*names.split(), "unavailable_collections"]:
        assert f"# TYPE orthoplex_{name} " in metrics
    for labels in ('collection="docs"', 'route="query"', 'status="200"', 'method="exact"'):
        assert labels in metrics


def test_refusals(http):
    for body, headers, status, code in [
        (b"{", {}, 422, "invalid_json"),
        (b'{"nonsense":1}', {}, 422, "unknown_field"),
        (b"{}", {"content-type": "text/plain"}, 415, "unsupported_media_type"),
        (b"{}", {"host": "other.test"}, 403, "foreign_host"),
        (b"{}", {"origin": "https://other.test"}, 403, "foreign_origin"),
    ]:
        check_problem(http.post(f"{C}/query", content=body, headers=JSON | headers), status, code)
    check_problem(http.get("/nonsense"), 404, "not_found")
    check_problem(http.post(C), 405, "method_not_allowed")


def test_keys_tls_cors_and_limits(orthoplex, tmp_path):
    cert, key, secret = tmp_path / "cert", tmp_path / "key", tmp_path / "secret"
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test"
    make += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), "-out", cert, "-keyout", key], check=True, capture_output=True)
    secret.write_text("full\n")
    flags = ["--data", tmp_path / "data", "--host", "127.0.0.1", "--api-key-file", secret]
    flags += ["--tls-cert", cert, "--tls-key", key, "--cors-origins", "https://app.test"]
    flags += ["--log-format", "text", "--log-level", "debug", "--max-body-bytes", 2000]
    trust = ssl.create_default_context(cafile=cert)
    with orthoplex.serving("serve", *flags, READ_KEY="read", MAX_BATCH=2) as server:
        full, read, wrong = (
            Client(server.url, each, verify=trust) for each in ("full", "read", "x")
        )
        docs = full.create_collection("docs", 1)
        assert read.collection("docs").count() == 0
        for kind, code, status, call in [
            ("AuthenticationError", "unauthenticated", 401, wrong.list_collections),
            ("PermissionDeniedError", "forbidden", 403, lambda: read.delete_collection("docs")),
            ("TooLargeError", "too_large", 413, lambda: docs.count({"a": "x" * 2000})),
            ("InvalidRequestError", "limit_exceeded", 422, lambda: docs.get([1, 2, 3])),
        ]:
            with pytest.raises(getattr(orthoplex_client, kind)) as caught:
                call()
            assert (caught.value.code, caught.value.status) == (code, status)
        headers = {"authorization": "Bearer read", "origin": "https://app.test"}
        reply = httpx.get(server.url + C, headers=headers, verify=trust, timeout=400)
        assert reply.raise_for_status().headers["access-control-allow-origin"] == "https://app.test"
        assert " debug request " in server.log.read_text()
        for each in (full, read, wrong):
            each.close()


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_a_busy_server_and_a_full_disk(orthoplex, tmp_path):
    flags = ["--allow-anonymous", "--allowed-hosts", "ours.test", "--max-pending-bytes", 150_000]
    with orthoplex.serving("serve", *flags, DATA=tmp_path) as server, ExitStack() as stack:
        headers = JSON | {"host": "ours.test", "content-length": 200_000}
        address = server.url.removeprefix("http://")
        senders = [stack.enter_context(closing(HTTPConnection(address, timeout=400))) for _ in "ab"]
        for each in senders:
            each.request("POST", f"{C}/points", b" " * 100_000, headers)
        answered = select.select([each.sock for each in senders], [], [], 400)[0]
        reply = next(each for each in senders if each.sock in answered).getresponse()
        assert reply.status == 503 and reply.getheader("retry-after")
        assert b'"overloaded"' in reply.read()

        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10_000, -1))
        with (
            Client(server.url) as client,
            pytest.raises(orthoplex_client.StorageFullError) as caught,
        ):
            client.create_collection("docs", 1)
        assert (caught.value.code, caught.value.status) == ("storage_full", 507)


def test_a_cluster(orthoplex, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    nats = shutil.which("nats-server", path=Path(sys.executable).parent) or "nats-server"
    nats = [nats, "-js", "-sd", tmp_path, *f"-a 127.0.0.1 -p {port} --user u --pass secret".split()]
    shared = ["--nats-url", f"nats://127.0.0.1:{port}", "--nats-replicas", 1, "--nats-user", "u"]
    shared += ["--cluster", "ours", "--shards", 1]
    node = ["node", "--shard", 0, "--data", tmp_path / "node", "--snapshot-bytes", 1 << 20]
    with ExitStack() as stack:
        broker = stack.enter_context(ExitStack())
        router = stack.enter_context(
            orthoplex.serving("cluster", "router", *shared, ready=False, NATS_PASSWORD="secret")
        )
        http = stack.enter_context(httpx.Client(base_url=router.url, timeout=400))
        check_problem(http.get("/readyz"), 503, "not_ready")
        broker.callback(
            broker.enter_context(subprocess.Popen(nats, stderr=subprocess.DEVNULL)).kill
        )
        with orthoplex.serving("cluster", *node, *shared, "--nats-password", "secret") as replica:
            orthoplex.wait_for(router.is_ready)
            use_every_route(http)
            position = {
                "orthoplex-position": http.put(C, json=SETTINGS).headers["orthoplex-position"]
            }
            assert http.get(C, headers=position).status_code == 200
            for path in ("/healthz", "/metrics"):
                assert httpx.get(replica.url + path, timeout=400).status_code == 200
        check_problem(http.post(f"{C}/points/count"), 503, "shard_unavailable")
