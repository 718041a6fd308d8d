"""Every write, through a proxy that delivers the request and loses the reply."""

import asyncio
import inspect
import io
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from orthoplex_client import AsyncClient, Client, TransportError, UnavailableError, retries

LOSSES = {
    "hang-up": b"",
    "half a head": b"HTTP/1.1 200 OK\r\ncontent-ty",
    "half a body": b'HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{"del',
    "gateway timeout": b"HTTP/1.1 504 Gateway Timeout\r\ncontent-length: 0\r\n\r\n",
    "no upstream": b"HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\n\r\n",
}


def reply(status, content):
    head = b"HTTP/1.1 %d X\r\nconnection: close\r\ncontent-length: %d\r\n\r\n"
    return head % (status, len(content)) + content


class Relay(BaseHTTPRequestHandler):
    def body(self):
        if "transfer-encoding" not in self.headers:
            return self.rfile.read(int(self.headers.get("content-length", 0)))
        pieces = []
        while size := int(self.rfile.readline(), 16):
            pieces.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(pieces)

    def relay(self):
        proxy, body = self.server, self.body()
        if proxy.refusals:
            return self.wfile.write(proxy.refusals.pop())
        headers = {
            name: value for name, value in self.headers.items() if "transfer" not in name.lower()
        }
        real = proxy.upstream.request(self.command, self.path, content=body, headers=headers)
        if (meanwhile := proxy.meanwhile) is None:
            return self.wfile.write(reply(real.status_code, real.content))
        proxy.meanwhile = None
        meanwhile()
        return self.wfile.write(proxy.loss)

    do_GET = do_PUT = do_POST = do_PATCH = do_DELETE = relay


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(retries, "delay", lambda *_: 0)


@pytest.fixture(scope="module")
def upstream(server):
    with httpx.Client(base_url=server.url, timeout=60) as http:
        yield http


@pytest.fixture
def proxy(upstream):
    """Given a `meanwhile`, it calls that after the next request, and answers with `loss`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as proxy:
        proxy.upstream, proxy.meanwhile, proxy.loss, proxy.refusals = upstream, None, b"", []
        threading.Thread(target=proxy.serve_forever, args=(0.005,)).start()
        yield proxy
        proxy.shutdown()


@pytest.fixture(scope="module")
def other(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture
def docs(other):
    docs = other.create_collection("lossy", 1, "euclidean")
    docs.upsert(["a"], [[1]], [{"by": "first"}])
    yield docs
    for each in other.list_collections():
        if each.name.startswith("lossy"):
            other.delete_collection(each.name)


def done(result):
    return asyncio.run(result) if inspect.iscoroutine(result) else result


@pytest.fixture(params=[Client, AsyncClient])
def client(request, proxy):
    client = request.param(f"http://127.0.0.1:{proxy.server_port}")
    yield client
    done(client.close())


@pytest.mark.parametrize("loss", LOSSES)
def test_a_drop_spares_the_collection_that_was_made_since(proxy, client, other, docs, loss):
    proxy.meanwhile, proxy.loss = lambda: other.create_collection("lossy", 7), LOSSES[loss]
    with pytest.raises(UnavailableError, match="may have been made"):
        done(client.delete_collection("lossy"))
    assert other.collection("lossy").dim == 7


@pytest.mark.parametrize("chosen", [{"ids": ["a"]}, {"filter": {"by": {"$exists": True}}}])
def test_a_delete_gives_no_false_count_and_spares_newer_points(proxy, client, docs, chosen):
    ours = done(client.collection("lossy"))
    proxy.meanwhile = lambda: docs.upsert(["a"], [[2]], [{"by": "other"}])
    with pytest.raises(TransportError, match="may have been made"):
        done(ours.delete(**chosen))
    assert docs.get("a")[0].metadata == {"by": "other"}


def test_a_delete_that_was_turned_away_is_sent_again(proxy, client, docs):
    ours = done(client.collection("lossy"))
    proxy.refusals += [reply(429, b"slow down")]
    proxy.refusals += [
        reply(503, b'{"code":"%s","detail":""}' % code) for code in (b"overloaded", b"not_ready")
    ]
    assert done(ours.delete(["a"])) == 1


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_a_delete_that_found_no_server_is_sent_again(kind, monkeypatch):
    pauses = []
    monkeypatch.setattr(retries, "delay", lambda attempt, _: pauses.append(attempt) or 0)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        client = kind(f"http://127.0.0.1:{deaf.getsockname()[1]}", retries=2)
        with pytest.raises(TransportError) as caught:
            done(client.delete_collection("lossy"))
    assert pauses == [0, 1] and "may have been made" not in caught.value.detail


@pytest.mark.parametrize("loss", LOSSES)
def test_an_upsert_applies_once(proxy, client, docs, loss):
    ours = done(client.collection("lossy"))
    proxy.meanwhile, proxy.loss = lambda: docs.delete(["b"]), LOSSES[loss]
    assert done(ours.upsert(["b", "c"], [[2], [3]])) == 2
    assert [point.id for point in docs.scroll().points] == ["a", "c"]


def test_a_patch_applies_once_and_keeps_its_count(proxy, client, docs):
    ours = done(client.collection("lossy"))
    proxy.meanwhile = lambda: docs.update_metadata(["a"], [{"by": "other"}])
    assert done(ours.update_metadata(["a"], [{"by": "us", "n": 1}])) == 1
    assert docs.get("a")[0].metadata == {"by": "other", "n": 1}


def test_a_change_of_settings_applies_once(proxy, client, docs):
    ours = done(client.collection("lossy"))
    proxy.meanwhile = lambda: docs.configure(target_recall=0.7)
    assert done(ours.configure(target_recall=0.8)).target_recall == 0.8
    assert docs.info().target_recall == 0.7


def test_a_creation_does_not_bring_back_what_was_dropped_since(proxy, client, other, docs):
    proxy.meanwhile = lambda: other.delete_collection("lossy-new")
    assert done(client.create_collection("lossy-new", 3)).dim == 3
    assert "lossy-new" not in [each.name for each in other.list_collections()]


def test_a_restore_is_not_sent_again(proxy, client, docs):
    docs.backup(archive := io.BytesIO())
    archive.seek(0)
    proxy.meanwhile = lambda: docs.upsert(["b"], [[2]])
    with pytest.raises(TransportError):
        done(client.restore_collection("lossy", archive, replace=True))
    assert docs.count() == 2
