"""HTTP as other clients and proxies speak it: upgrades, cut-off bodies, HEAD, gzip and repeats."""

import gzip
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.servers import wait_until

C = "/v1/collections/docs"
JSON = {"content-type": "application/json"}
GZIP = JSON | {"content-encoding": "gzip"}
ODD = b'{"filter":{"odd":true}}'
H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


@pytest.fixture(autouse=True)
def docs(http):
    http.put(C, json={"dim": 1, "metric": "euclidean"})
    points = [{"id": n, "vector": [n], "metadata": {"odd": n % 2 == 1}} for n in range(5)]
    http.post(f"{C}/points", json={"points": points}).raise_for_status()


def count(http):
    return http.post(f"{C}/points/count").json()["count"]


@contextmanager
def connected(http):
    with socket.create_connection((http.base_url.host, http.base_url.port), 60) as wire:
        wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with wire.makefile("rb") as replies:
            yield wire, replies


def request(line, extra="", body=b"", chunked=False):
    if chunked:
        parts = (body[:3], body[3:], b"")
        length = "Transfer-Encoding: chunked"
        body = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in parts)
    else:
        length = f"Content-Length: {len(body)}"
    head = f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}{extra}{length}\r\n\r\n".encode() + body


def next_reply(replies):
    status = int(replies.readline().split()[1])
    headers = dict(line.lower().split(b":", 1) for line in iter(replies.readline, b"\r\n"))
    return status, replies.read(int(headers.get(b"content-length", 0)))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("offer", [H2C, "Connection: upgrade\r\nUpgrade: websocket\r\n"])
def test_an_upgrade_is_served_as_http_1_wherever_the_request_is_split(http, offer, chunked):
    sent = request(f"POST {C}/points/count", offer, ODD, chunked)
    with connected(http) as (wire, replies):
        for at in range(0, len(sent), 2):
            wire.sendall(sent[:at])
            http.get("/healthz")  # the server has a turn to read that part alone
            wire.sendall(sent[at:])
            assert next_reply(replies) == (200, b'{"count":2}')


def test_upgrades_may_be_pipelined_large_or_the_last_on_their_connection(http):
    line = f"POST {C}/points/count"
    with connected(http) as (wire, replies):
        wire.sendall(
            request("GET /healthz", H2C)
            + request(line, H2C, ODD, chunked=True)
            + request(line)
            + request(line, H2C, b" " * 1_000_000 + ODD)
            + request(line, H2C.replace("Upgrade,", "Upgrade, close,"), ODD)
        )
        bodies = [json.loads(next_reply(replies)[1]) for _ in range(5)]
        assert bodies == [{"status": "ok"}, *({"count": n} for n in (2, 5, 2, 2))]
        assert replies.read() == b""


def test_an_upgrade_may_wait_for_100_continue(http):
    sent = request(f"POST {C}/points/count", H2C + "Expect: 100-continue\r\n", ODD)
    with connected(http) as (wire, replies):
        wire.sendall(sent.removesuffix(ODD))
        assert next_reply(replies)[0] == 100
        wire.sendall(ODD)
        assert next_reply(replies) == (200, b'{"count":2}')


def test_a_tunnel_is_refused(http):
    with connected(http) as (wire, replies):
        wire.sendall(request(f"CONNECT {http.base_url.netloc.decode()}", H2C))
        assert next_reply(replies)[0] == 400


@pytest.mark.parametrize("offer", ["", H2C])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("padding", [9, 100_000])
@pytest.mark.parametrize("line", [f"POST {C}/points/delete", f"DELETE {C}"])
def test_a_body_that_is_cut_off_is_not_acted_on(http, line, padding, chunked, offer):
    def refusals():
        lines = http.get("/metrics").text.splitlines()
        counts = [each for each in lines if "seconds_count" in each and 'route="delete' in each]
        return [each for each in counts if 'status="400"' in each]

    before = refusals()
    with connected(http) as (wire, replies):
        wire.sendall(request(line, offer, ODD + b" " * padding, chunked)[:-5])  # still whole JSON
        count(http)
        wire.shutdown(socket.SHUT_WR)
        assert replies.read() == b""
    wait_until(lambda: refusals() != before)  # counted only after the connection has closed
    assert count(http) == 5


@pytest.mark.parametrize(
    "path", ["/healthz", "/readyz", "/", "/v1/collections", C, f"{C}/snapshot", f"{C}x/snapshot"]
)
def test_head_is_get_without_the_body(http, path):
    head, got = http.head(path), http.get(path)
    assert (head.status_code, head.content) == (got.status_code, b"")
    for name in ("content-type", "content-length", "content-disposition"):
        assert head.headers.get(name) == got.headers.get(name)


def test_gzip_whole_chunked_or_in_members(http):
    packed, members = gzip.compress(ODD), gzip.compress(b" " * 999_999) + gzip.compress(ODD)
    for content in (packed, members, (bytes([each]) for each in packed)):
        assert http.post(f"{C}/points/count", content=content, headers=GZIP).json() == {"count": 2}
    query = gzip.compress(b'{"vector":[3],"k":1}')
    assert http.post(f"{C}/query", content=query, headers=GZIP).json()["hits"][0]["id"] == "3"


def test_a_backup_may_come_gzipped(http):
    packed = gzip.compress(http.get(f"{C}/snapshot").content)
    restored = http.put(f"{C}2/snapshot", content=packed, headers={"content-encoding": "gzip"})
    assert restored.json()["count"] == 5


@pytest.mark.parametrize(
    ("coding", "body", "status", "named"),
    [
        ("gzip", gzip.compress(ODD)[:-4], 400, "middle of its gzip"),
        ("gzip", gzip.compress(ODD)[:-8] + bytes(8), 400, "not gzip"),
        ("gzip", gzip.compress(ODD) + b"more", 400, "not gzip"),
        ("gzip", ODD, 400, "not gzip"),
        ("br", ODD, 415, "'br'"),
        ("gzip, gzip", gzip.compress(gzip.compress(ODD)), 415, "'gzip, gzip'"),
        ("identity", gzip.compress(ODD), 422, "Content-Encoding: gzip"),
    ],
    ids=["short", "checksum", "trailing", "plain", "brotli", "twice", "undeclared"],
)
def test_a_body_that_cannot_be_decoded_says_why(http, coding, body, status, named):
    headers = JSON | {"content-encoding": coding}
    refused = http.post(f"{C}/points/delete", content=body, headers=headers)
    assert refused.status_code == status and named in refused.json()["detail"]
    assert count(http) == 5


def test_a_charset_in_place_of_a_coding_is_passed_over(http):
    headers = JSON | {"content-encoding": "UTF-8"}
    assert http.post(f"{C}/points/count", content=ODD, headers=headers).json() == {"count": 2}


def test_writes_with_one_request_id_apply_once_even_together(http):
    def delete(id):
        headers = JSON | {"orthoplex-request-id": id}
        return http.post(f"{C}/points/delete", content=ODD, headers=headers).json()["deleted"]

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(delete, ["together"] * 8)) == [2] * 8
    assert delete("another") == 0


def test_a_write_that_failed_runs_when_it_is_repeated(http):
    def upsert():
        point, headers = {"id": 1, "vector": [1]}, {"orthoplex-request-id": "early"}
        return http.post(f"{C}2/points", json={"points": [point]}, headers=headers).status_code

    assert upsert() == 404
    http.put(f"{C}2", json={"dim": 1})
    assert upsert() == 200
