"""One client in several processes, and in several event loops."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from orthoplex_client import AsyncClient, Client, UnavailableError

# In a process of its own, as pytest's has threads. A URL with a user name is carried by httpx.
_FORKED = """
import asyncio, io, os, sys
from orthoplex_client import AsyncClient, Client

url, kind = sys.argv[1:]
if kind == "async":
    client, loop = AsyncClient(url, retries=0, timeout=20), asyncio.new_event_loop()
    done = lambda result: loop.run_until_complete(result)
else:
    client = Client(url.replace("//", "//user@") if kind == "httpx" else url, retries=0, timeout=20)
    done = lambda result: result
docs = done(client.collection("owned"))

def work(own):
    for turn in range(100):
        assert done(docs.query([own], 1)).hits[0].id == str(own)
        if turn % 20 == 0:
            done(docs.backup(archive := io.BytesIO()))
            assert archive.getvalue().startswith(b"ORTHOPLEX BACKUP")

work(0)
children = []
for own in range(1, 5):
    if not (pid := os.fork()):
        if kind == "async":
            parents_loop, loop = loop, asyncio.new_event_loop()
        if own < 4:  # the last only closes what it was given
            work(own)
        done(client.close())
        os._exit(0)
    children.append(pid)
work(0)
assert [os.waitpid(pid, 0)[1] for pid in children] == [0] * 4
work(0)
"""


@pytest.fixture(scope="module")
def url(server):
    with Client(server.url) as client:
        client.create_collection("owned", 1, "euclidean").upsert(range(4), [[0], [1], [2], [3]])
        yield server.url
        client.delete_collection("owned")


@pytest.mark.parametrize("kind", ["direct", "httpx", "async"])
def test_each_forked_process_gets_its_own_replies(url, kind):
    run = subprocess.run([sys.executable, "-c", _FORKED, url, kind], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_an_async_client_goes_from_one_run_to_the_next(url):
    async def count():
        used.append(await client._session.pools.current())
        return await docs.count()

    client, used = AsyncClient(url, retries=0), []
    docs = asyncio.run(client.collection("owned"))
    assert [asyncio.run(count()) for _ in range(3)] == [4] * 3
    assert all(each.is_closed for each in used)
    asyncio.run(client.close())
    with pytest.raises(UnavailableError, match="closed"):
        asyncio.run(docs.count())


def test_an_async_client_serves_several_loops_at_once(url):
    async def nearest(own):
        found = await asyncio.gather(*(docs.query([own], 1) for _ in range(10)))
        return {each.hits[0].id for each in found}

    docs = asyncio.run(AsyncClient(url, retries=0).collection("owned"))
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(asyncio.run, map(nearest, range(4)))) == [{each} for each in "0123"]
