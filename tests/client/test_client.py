import inspect
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import orthoplex_client
import orthoplex_index
from orthoplex_client import (
    Client,
    InvalidRequestError,
    OrthoplexError,
    TransportError,
    UnavailableError,
    calls,
)
from tests.support.servers import wait_until

BUSY = 503, b'{"code":"busy","detail":"come back"}'
FINE = 200, b'{"collections":[]}'


@pytest.fixture
def scripted(monkeypatch):
    """A server that gives the listed replies in turn; None hangs up. Also the client's pauses."""
    script, pauses = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if (reply := script.pop(0)) == "stall":
                self.rfile.read()  # until the client hangs up
            elif reply is not None:
                self.send_response(reply[0])
                self.send_header("Content-Length", len(reply[1]))
                self.send_header("Retry-After", reply[2] if len(reply) > 2 else "0")
                self.end_headers()
                self.wfile.write(reply[1])

    monkeypatch.setattr(calls, "time", type("Clock", (), {"sleep": pauses.append}))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}", script, pauses
        server.shutdown()


def test_it_retries_with_growing_pauses_and_heeds_retry_after(scripted):
    url, script, pauses = scripted
    script += [None, (*BUSY, "7"), BUSY, FINE]
    assert Client(url).list_collections() == []
    assert pauses[0] < pauses[2] and pauses[1] == 7


@pytest.mark.parametrize(
    ("replies", "error", "code"),
    [
        ([BUSY, BUSY], UnavailableError, "busy"),
        ([None, None], TransportError, "no_reply"),
        (["stall", "stall"], TransportError, "timeout"),
        ([(422, b'{"code":"no","detail":"no"}')], InvalidRequestError, "no"),
        ([(200, b"<html>")], OrthoplexError, "internal_error"),
    ],
)
def test_it_gives_up_with_one_of_its_own_errors(scripted, replies, error, code):
    url, script, _ = scripted
    script += replies
    with pytest.raises(error) as caught:
        Client(url, retries=1, timeout=0.3 if "stall" in replies else 60).list_collections()
    assert caught.value.code == code
    wait_until(lambda: not script)


def test_a_later_batch_that_fails_says_what_was_written(server):
    with Client(server.url) as client:
        docs = client.create_collection("partly", 1)
        with pytest.raises(
            InvalidRequestError, match="starts at point 2; those before it were written"
        ):
            docs.upsert(range(3), np.array([[1], [1], [1e30]]), batch_size=2)
        assert docs.count() == 2
        client.delete_collection("partly")


def public_methods(kind):
    members = inspect.getmembers(kind, inspect.isfunction)
    return {
        name: [
            (each.name, each.default)
            for each in inspect.signature(member).parameters.values()
            if each.name != "threads"
        ]
        for name, member in members
        if not name.startswith("_")
    }


def test_remote_and_embedded_have_the_same_methods():
    for remote in (orthoplex_client.Collection, orthoplex_client.AsyncCollection):
        assert public_methods(remote) == public_methods(orthoplex_index.Collection)
    for remote in (orthoplex_client.Client, orthoplex_client.AsyncClient):
        assert public_methods(remote) == public_methods(orthoplex_index.Database)


def test_importing_the_client_brings_in_no_engine():
    code = "import sys, orthoplex_client; assert not {'numba', 'pydantic'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
