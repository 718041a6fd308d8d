import resource
import signal
import socket
import sys
import time

import httpx
import pytest

from orthoplex_client import Client, StorageFullError, UnavailableError
from orthoplex_index import Database
from tests.support import crashes
from tests.support.servers import Server, run_cli
from tests.support.sizes import size


def test_nothing_acknowledged_is_lost_to_sigkill(tmp_path):
    interrupted = crashes.run(tmp_path, kills=size(5, 20), seed=0)
    assert len(set(interrupted) - {"idle"}) >= 3


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_a_full_disk_refuses_writes_until_there_is_room(tmp_path, rng):
    vectors = rng.standard_normal((3000, 256))
    with Server(tmp_path) as server, Client(server.url) as client:
        docs = client.create_collection("docs", 256)
        docs.upsert(range(1000), vectors[:1000])
        # A limit on file size fails a write just as a full disk does, and needs no root.
        resource.prlimit(
            server.process.pid, resource.RLIMIT_FSIZE, (docs.info().disk_bytes + 100_000, -1)
        )
        with pytest.raises(StorageFullError) as caught:
            docs.upsert(range(500, 3000), vectors[500:], batch_size=2500)
        assert caught.value.status == 507
        assert docs.count() == 1000 and docs.query(vectors[700]).hits[0].id == "700"
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (10_000, -1))
        with pytest.raises(StorageFullError):
            client.create_collection("more", 2)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        docs.upsert(range(500, 3000), vectors[500:])
        assert docs.optimize().indexed == 3000 and len(client.list_collections()) == 1


def test_a_damaged_collection_is_named_and_the_others_are_served(tmp_path, rng):
    with Database(tmp_path / "data") as db:
        for name in ("good", "cut"):
            db.create_collection(name, 64).upsert(range(1500), rng.standard_normal((1500, 64)))
    assert (
        run_cli("verify", "--data", tmp_path / "data").stdout
        == "cut: ok, 1,500 points\ngood: ok, 1,500 points\n"
    )
    with (tmp_path / "data/collections/cut/1.mdb").open("r+b") as file:
        file.truncate(200_000)
    verified = run_cli("verify", tmp_path / "data")
    assert (
        verified.returncode == 1
        and "'cut' is damaged" in verified.stdout
        and "good: ok" in verified.stdout
    )
    with Server(tmp_path) as server, Client(server.url) as client:
        assert client.collection("good").count() == 1500
        assert (
            list(client.unavailable_collections()) == ["cut"] and "'cut' is damaged" in server.log
        )
        for call in (lambda: client.collection("cut"), lambda: client.create_collection("cut", 64)):
            with pytest.raises(UnavailableError, match="'cut' is damaged"):
                call()
        assert "already in use" in run_cli("verify", server.data).stderr
        client.delete_collection("cut")
        assert client.create_collection("cut", 2).count() == 0


def test_sigterm_lets_a_request_in_progress_finish(tmp_path):
    with Server(tmp_path) as server:
        Client(server.url).create_collection("docs", 1)
        body = b'{"points":[{"id":"a","vector":[1]}]}'
        head = (
            "POST /v1/collections/docs/points HTTP/1.1\r\nHost: localhost\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)) as connection:
            connection.sendall(head.encode() + body[:5])
            httpx.get(f"{server.url}/healthz", timeout=60)
            server.process.send_signal(signal.SIGTERM)
            time.sleep(0.5)
            connection.sendall(body[5:])
            assert connection.recv(4096).startswith(b"HTTP/1.1 200")
        assert server.process.wait(30) == 0
    with Database(server.data) as db:
        assert db.collection("docs").count() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_more_collections_than_the_limit_on_files_allows(tmp_path):
    names = [f"c{number:03}" for number in range(size(100, 600))]  # each needs three files

    def limit_files(soft):
        resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (soft, 96))

    def open_names():
        return [each.name for each in client.list_collections() if each.memory_bytes]

    with Server(tmp_path) as server, Client(server.url, retries=0) as client:
        limit_files(96)
        made = [client.create_collection(name, 2) for name in names]
        for docs in made:
            docs.upsert([docs.name], [[1, 2]])
        assert [docs.query([1, 1]).hits[0].id for docs in made] == names
        before = open_names()
        assert 0 < len(before) < 24
        listed = client.list_collections()
        assert [(each.name, each.count) for each in listed] == [(name, 1) for name in names]
        assert sum(each.disk_bytes for each in listed) < 100e3 * len(names)
        metrics = httpx.get(f"{server.url}/metrics", timeout=60).text
        assert all(f'orthoplex_points{{collection="{name}"}} 1.0' in metrics for name in names)
        assert made[0].info().count == 1
        assert set(open_names()) <= set(before)

        limit_files(3)
        for call in (lambda: made[0].query([1, 1]), lambda: client.create_collection("more", 2)):
            with pytest.raises(UnavailableError, match="limit of 3 open files") as caught:
                call()
            assert (caught.value.status, caught.value.code) == (503, "out_of_resources")
        assert len(client.list_collections()) == len(names)
        limit_files(96)
        assert (made[0].count(), client.create_collection("more", 2).count()) == (1, 0)
        assert client.unavailable_collections() == {}
