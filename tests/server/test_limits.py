import asyncio
import socket
import subprocess
import sys
from functools import reduce

import httpx
import pytest

from tests.support.servers import Server, wait_until

C = "/v1/collections/docs"
JSON = {"content-type": "application/json"}
LIMITS = {
    "body-bytes": 300_000, "json-values": 60_000, "batch": 50, "hits": 100, "reply-bytes": 5000,
    "metadata-bytes": 2000, "json-depth": 5, "filter-depth": 5, "filter-terms": 6, "queued": 2,
    "pending-bytes": 250_000, "snapshot-bytes": 1000,
}  # fmt: skip


def nested(key, depth):
    return reduce(lambda inner, _: {key: inner}, range(depth - 1), {"n": 1})


def points(count, metadata=None):
    return {"points": [{"id": n, "vector": [n] * 64, "metadata": metadata} for n in range(count)]}


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    flags = [part for name, value in LIMITS.items() for part in (f"--max-{name}", value)]
    with (
        Server(tmp_path_factory.mktemp("limited"), *flags) as server,
        httpx.Client(base_url=server.url) as client,
    ):
        client.put(C, json={"dim": 64, "metric": "euclidean"})
        client.post(f"{C}/points", json=points(50, {"text": "x" * 1000})).raise_for_status()
        yield client


@pytest.mark.parametrize(
    ("path", "within", "beyond", "status", "limit"),
    [
        ("/points/get", {"ids": ["x" * 200] * 50}, {"ids": ["x" * 300_000]}, 413, "body-bytes"),
        (
            "/points/count",
            {"filter": {"n": {"$in": [1] * 50_000}}},
            {"filter": {"n": {"$in": [1] * 70_000}}},
            413,
            "json-values",
        ),
        ("/points/delete", {"ids": ["x"] * 50}, {"ids": ["x"] * 51}, 422, "batch"),
        ("/points", points(1), points(51), 422, "batch"),
        (
            "/points",
            points(1, {"t": "x" * 1900}),
            points(1, {"t": "x" * 2000}),
            422,
            "metadata-bytes",
        ),
        ("/points", points(1, nested("a", 5)), points(1, nested("a", 6)), 422, "json-depth"),
        (
            "/points/count",
            {"filter": nested("$not", 5)},
            {"filter": nested("$not", 6)},
            422,
            "filter-depth",
        ),
        (
            "/points/count",
            {"filter": dict.fromkeys("abcdef", 1)},
            {"filter": {"$or": [{}] * 7}},
            422,
            "filter-terms",
        ),
        (
            "/query/batch",
            {"vectors": [[0] * 64] * 2, "k": 10**12, "include": []},
            {"vectors": [[0] * 64] * 3, "k": 34, "include": []},
            422,
            "hits",
        ),
    ],
)
def test_each_limit_names_its_flag(http, path, within, beyond, status, limit):
    assert http.post(C + path, json=within).status_code == 200
    refused = http.post(C + path, json=beyond)
    assert refused.status_code == status and f"--max-{limit}" in refused.json()["detail"]


@pytest.mark.parametrize("part", ["metadata", "vector"])
def test_a_reply_is_bounded_too(http, part):
    assert http.post(f"{C}/points/scroll", json={"limit": 3, "include": [part]}).status_code == 200
    refused = http.post(f"{C}/points/scroll", json={"limit": 30, "include": [part]})
    assert (refused.status_code, refused.json()["code"]) == (422, "limit_exceeded")


def test_a_chunked_body_is_cut_off(http):
    assert (
        http.post(f"{C}/points", content=iter([b" " * 10_000] * 40), headers=JSON).status_code
        == 413
    )
    assert http.put(f"{C}/snapshot", content=iter([b"x" * 600] * 2)).status_code == 413


def test_hostile_json_is_refused_briefly(http):
    for body in (
        b"[" * 50_000,
        b'{"ids":[' + b"null," * 50_000 + b"1]}",
        b'{"ids":[1' + b"0" * 9000 + b"]}",
        b'{"ids":["\\ud800"]}',
        b"\xff",
    ):
        refused = http.post(f"{C}/points/get", content=body, headers=JSON)
        assert refused.status_code in (413, 422) and len(refused.content) < 500


def test_bodies_in_hand_share_one_budget(http):
    large = {"ids": [], "include": []}, b" " * 200_000 + b'{"ids":[]}'
    with socket.create_connection((http.base_url.host, http.base_url.port)) as slow:
        head = f"POST {C}/points HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        slow.sendall(head.encode() + b"Content-Length: 290000\r\n\r\n" + b" " * 200_000)
        wait_until(
            lambda: http.post(f"{C}/points/get", content=large[1], headers=JSON).status_code == 503
        )
        assert http.post(f"{C}/points/get", json=large[0]).status_code == 200
    wait_until(
        lambda: http.post(f"{C}/points/get", content=large[1], headers=JSON).status_code == 200
    )


def test_too_much_queued_work_is_told_to_come_back(http):
    async def flood():
        async with httpx.AsyncClient(base_url=http.base_url) as many:
            await asyncio.gather(*(many.get("/healthz") for _ in range(20)))
            return await asyncio.gather(
                *(many.put(f"/v1/collections/c{n}", json={"dim": 1}) for n in range(20))
            )

    replies = asyncio.run(flood())
    assert {each.status_code for each in replies} == {201, 503}
    assert all(each.headers["retry-after"] == "1" for each in replies if each.status_code == 503)
    assert len(http.get("/v1/collections").json()["collections"]) == 1 + sum(
        each.is_success for each in replies
    )


def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_schema(tmp_path):
    with Server(tmp_path) as server, httpx.Client(base_url=server.url) as http:
        http.put(C, json={"dim": 2, "metric": "euclidean"})
        stored = [{"id": n, "vector": [n, n % 7], "metadata": {"n": n}} for n in range(3000)]
        http.post(f"{C}/points", json={"points": stored})
        (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.name" = "docs"\n')
        checks = (
            "not_a_server_error,status_code_conformance,content_type_conformance,"
            "response_schema_conformance"
        )
        options = f"--checks {checks} --max-examples 40 --seed 1 --phases examples,coverage,fuzzing"
        options += " --exclude-method DELETE --suppress-health-check all --generation-database none"
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{server.url}/openapi.json",
            *options.split(),
        ]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0 and "passed" in run.stdout, run.stdout[-4000:] + run.stderr
        assert '"error"' not in server.log
