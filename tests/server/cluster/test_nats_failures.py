"""NATS cuts clients off, loses replies and goes away; uploads are stopped halfway."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import httpx
import nats
import numpy as np
import pytest

from orthoplex_client import Client
from orthoplex_index import UnavailableError
from orthoplex_index.schema.settings import CollectionSettings
from orthoplex_server.api.limits import Limits
from orthoplex_server.cluster import tasks
from orthoplex_server.cluster.broker import Broker
from orthoplex_server.cluster.catalog import Catalog, Entry
from orthoplex_server.cluster.router import Router
from orthoplex_server.cluster.rpc import RpcClient, RpcServer
from orthoplex_server.options import ClusterOptions
from tests.support.clusters import SmallCluster
from tests.support.servers import wait_until

NODE = "node-0-0"
UNUSED_SHARD = 7


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trouble")
    with SmallCluster(folder, max_payload=1 << 18, max_pending=4 << 20) as running:
        yield running


@pytest.fixture
def client(cluster):
    cluster.wait_until_ready()
    with Client(cluster.urls["router"], retries=0) as client:
        yield client


def new_broker(cluster):
    return Broker(ClusterOptions(nats_url=cluster.nats_url, nats_replicas=1))


@asynccontextmanager
async def connected(cluster):
    await (broker := new_broker(cluster)).connect()
    try:
        yield broker
    finally:
        await broker.nats.close()


async def until(condition):
    await asyncio.to_thread(wait_until, condition)


def test_replies_far_beyond_max_pending_arrive(cluster, client):
    docs = client.create_collection("large", 1)
    docs.upsert(range(16), np.ones((16, 1)), [{"text": "x" * 900_000}] * 16)
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(lambda _: docs.scroll(limit=16), range(3)))
    assert [len(each.metadata["text"]) for page in pages for each in page.points] == [900_000] * 48
    assert "Slow Consumer" not in cluster.log("nats-0")
    client.delete_collection("large")


async def test_a_flush_ends_with_a_ping_that_follows_the_subscriptions(cluster):
    def write(data):
        unsent.append(b"".join(broker.nats._pending))
        really_write(data)

    async with connected(cluster) as broker:
        unsent, really_write = [], broker.nats._transport.write
        broker.nats._transport.write = write
        await broker.nats.subscribe("flushed")
        await broker.nats.flush()
        assert b"flushed" not in unsent[-1]


async def test_a_large_reply_is_sent_only_when_fetched_and_dropped_with_its_router(cluster):
    async def answer(body):
        return bytes(20 << 20)

    async with connected(cluster) as replica, connected(cluster) as router:
        server = RpcServer(replica, UNUSED_SHARD, lambda _: asyncio.sleep(0, True), answer)
        await server.start()
        await replica.nats.flush()
        inbox = await router.nats.subscribe("inbox")
        headers = {"After": "0", "Pieces": "1", "Fetches": "1"}
        await router.nats.publish(router.subject("any", UNUSED_SHARD), b"", "inbox", headers)
        assert [(await inbox.next_msg(60)).data for _ in range(3)] == [b""] * 3
        await inbox.unsubscribe()
        await until(lambda: not server._working)


@pytest.mark.parametrize("pieces", ["0", "5"], ids=["never answers", "never delivers"])
async def test_retries_are_bounded(cluster, pieces):
    asked = []

    async def fail(request):
        asked.append(request)
        headers = {"Replica": "a", "From": str(len(asked)), "Pieces": pieces}
        await broker.nats.publish(request.reply, b"", "nobody", headers)

    async with connected(cluster) as broker:
        await broker.nats.subscribe(broker.subject("*", UNUSED_SHARD), cb=fail)
        await (rpc := RpcClient(broker)).start()
        with pytest.raises(UnavailableError, match=r"3 times|could not deliver"):
            await rpc.call(UNUSED_SHARD, 0, b"?")


async def test_a_replica_with_a_fault_is_named_as_the_cause_unless_another_answers(cluster):
    async def fail(body):
        raise ZeroDivisionError

    async def answer(body):
        return b"answer"

    async def start_replica(respond):
        await RpcServer(broker, UNUSED_SHARD, lambda _: asyncio.sleep(0, True), respond).start()
        await broker.nats.flush()

    async with connected(cluster) as broker:
        await (rpc := RpcClient(broker)).start()
        await start_replica(fail)
        with pytest.raises(UnavailableError, match="failed to answer 3 times; see that node's log"):
            await rpc.call(UNUSED_SHARD, 0, b"?")
        await start_replica(answer)
        for _ in range(5):
            assert await rpc.call(UNUSED_SHARD, 0, b"?") == [b"answer"]


async def test_a_router_ends_a_call_when_its_client_has_gone(cluster, client):
    client.create_collection("docs", 1)
    async with connected(cluster) as broker:
        requests = await broker.nats.subscribe(broker.subject("all", 0))
        await broker.nats.flush()
        cluster.processes[NODE].send_signal(signal.SIGSTOP)
        try:
            async with httpx.AsyncClient(timeout=None) as http:
                url = f"{cluster.urls['router']}/v1/collections/docs"
                asking = asyncio.create_task(http.get(url))
                inbox = (await requests.next_msg(60)).reply
                asking.cancel()
                await asyncio.wait([asking])
            # Heartbeats would keep an open call waiting for ever; only an ended one is answered.
            ended = await broker.nats.subscribe("ended")
            async with asyncio.timeout(60):
                while not ended.pending_msgs:
                    await broker.nats.publish(inbox, b"", "ended", {"From": "a", "Pieces": "0"})
                    await asyncio.sleep(0.05)
        finally:
            cluster.processes[NODE].send_signal(signal.SIGCONT)


async def test_a_delete_outlives_its_client_so_that_the_retry_gets_the_count(cluster, client):
    client.create_collection("counted", 1).upsert(range(3), np.ones((3, 1)))
    url = f"{cluster.urls['router']}/v1/collections/counted/points/delete"
    options = {"json": {"ids": [0, 1]}, "headers": {"orthoplex-request-id": "once"}}
    async with connected(cluster) as broker, httpx.AsyncClient(timeout=60) as http:
        requests = await broker.nats.subscribe(broker.subject("all", 0))
        await broker.nats.flush()
        cluster.processes[NODE].send_signal(signal.SIGSTOP)
        try:
            first = asyncio.create_task(http.post(url, **options))
            await requests.next_msg(60)
            first.cancel()
            for _ in range(2):  # the router goes on asking
                await requests.next_msg(60)
        finally:
            cluster.processes[NODE].send_signal(signal.SIGCONT)
        assert (await http.post(url, **options)).json() == {"deleted": 2}


def test_members_reconnect_after_an_error_from_nats(cluster, client):
    docs = client.create_collection("reconnected", 1)
    for settings in ({"max_connections": 1}, {}):
        cluster.configure_nats(**settings)
        cluster.processes["nats-0"].send_signal(signal.SIGHUP)
        wait_until(lambda: "maximum connections" in cluster.log("router") + cluster.log(NODE))
    cluster.wait_until_ready()
    docs.upsert([1], [[1]])
    assert docs.count() == 1


async def test_a_drop_whose_reply_is_lost_spares_the_next_collection(cluster, client):
    client.create_collection("twice", 1)
    await (router := Router(broker := new_broker(cluster), Limits())).start()
    await until(lambda: asyncio.run(router.not_ready()) is None)

    def create_again():
        client.create_collection("twice", 1).upsert([1], [[1]])

    lose_a_reply(broker, "collection.twice", lambda: asyncio.to_thread(create_again))
    try:
        await router.drop("twice")
    finally:
        await router.stop()
    assert client.collection("twice").count() == 1


async def test_a_swap_that_may_have_landed_is_not_reported_as_refused(cluster):
    async with connected(cluster) as broker, connected(cluster) as other:
        first, second = (Entry.new(CollectionSettings(dim=1)) for _ in range(2))

        async def overtake():
            _, revision = await Catalog(other).current("swapped")
            assert await Catalog(other).compare_and_swap("swapped", second, revision)

        lose_a_reply(broker, "collection.swapped", overtake)
        with pytest.raises(UnavailableError, match="may have applied"):
            await Catalog(broker).compare_and_swap("swapped", first, 0)
        assert not await Catalog(broker).compare_and_swap("swapped", first, 0)
        assert (await Catalog(broker).current("swapped"))[0] == second


def lose_a_reply(broker, key, meanwhile):
    publish = broker.js.publish

    async def lossy(subject, *arguments, **options):
        reply = await publish(subject, *arguments, **options)
        if not subject.endswith(key):
            return reply
        broker.js.publish = publish
        await meanwhile()
        raise nats.errors.TimeoutError

    broker.js.publish = lossy


async def test_a_task_that_dies_is_logged_and_ends_the_process(monkeypatch, caplog):
    async def die(error):
        raise error

    exits = []
    monkeypatch.setattr(tasks.os, "_exit", exits.append)
    for error in (KeyError("lost"), asyncio.CancelledError()):
        tasks.Tasks().start(die(error))
    await until(lambda: exits == [1, 1])
    assert "cannot go on: 'lost'" in caplog.text and "cannot go on: CancelledError" in caplog.text


async def test_a_task_stops_although_nats_swallows_its_cancellation(cluster):
    async def send():
        for _ in range(2):  # beyond the buffer, each waits for a flush
            await broker.nats.publish("nobody", b"x")
        await asyncio.Event().wait()

    async with connected(cluster) as broker:
        broker.nats._max_pending_size = 1
        (running := tasks.Tasks()).start(send())
        await asyncio.sleep(0)
        await asyncio.wait_for(running.stop(broker), 60)
        assert broker.nats.is_closed


def test_metrics_do_not_wait_out_an_absent_nats(cluster, client):
    client.create_collection("measured", 1)
    url, line = f"{cluster.urls['router']}/metrics", 'orthoplex_points{collection="measured"}'
    wait_until(lambda: line in httpx.get(url, timeout=60).text)
    cluster.end("nats-0")
    try:
        with ThreadPoolExecutor(1) as pool:
            listing = pool.submit(httpx.get, f"{cluster.urls['router']}/v1/collections", timeout=90)
            assert line in httpx.get(url, timeout=60).text
            assert line in httpx.get(url, timeout=60).text
            assert not listing.done()  # an ordinary request outlasts both
            cluster.start("nats-0")
    finally:
        if cluster.processes["nats-0"].poll() is not None:
            cluster.start("nats-0")
