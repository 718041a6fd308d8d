"""A second router's intents are driven by hand, and stop where a real one could die."""

import asyncio
import io
from contextlib import asynccontextmanager

import numpy as np
import pytest

from orthoplex_client import Client, InvalidRequestError
from orthoplex_index import UnavailableError
from orthoplex_index.schema.settings import CollectionSettings
from orthoplex_index.storage.archive import Batch
from orthoplex_server.cluster.broker import Broker
from orthoplex_server.cluster.catalog import Catalog, Entry
from orthoplex_server.cluster.intents import IntentLog
from orthoplex_server.cluster.shards import Shards
from orthoplex_server.cluster.writes import write_batch
from orthoplex_server.options import ClusterOptions
from tests.support.servers import wait_until


@asynccontextmanager
async def joined(cluster):
    broker = Broker(ClusterOptions(nats_url=cluster.nats_url, shards=2))
    await broker.connect()
    try:
        yield broker, Catalog(broker), Shards(broker)
    finally:
        await broker.nats.close()


async def sweep(intents):
    for _ in range(2):  # the first only sees the intents
        await intents.sweep(timeout=0)


async def until_held_by(cluster, entry, nodes):
    def holders():
        return len(list(cluster.folder.glob(f"node-*/collections/{entry.uid}")))

    await asyncio.to_thread(wait_until, lambda: holders() == nodes)


@pytest.fixture
def client(cluster):
    with Client(cluster.urls["router"]) as client:
        client.create_collection("docs", 1).upsert(range(20), np.ones((20, 1)))
        yield client
        for each in client.list_collections():
            client.delete_collection(each.name)


async def test_a_restore_that_stalls_is_swept_and_cannot_finish_later(cluster, client):
    async with joined(cluster) as (broker, catalog, shards):
        stalled, other = (IntentLog(broker, catalog, shards) for _ in range(2))
        intent = await stalled.record("docs", entry := Entry.new(CollectionSettings(dim=1)))
        batch = Batch([b"%d" % n for n in range(30)], np.ones((30, 1), np.float32), [None] * 30)
        for _ in range(3):  # for as long as it shows life, it is left alone
            await write_batch(shards, entry, batch)
            await stalled.renew(intent)
            await other.sweep(timeout=0)
        await until_held_by(cluster, entry, 4)
        _, revision = await catalog.look_up("docs")
        await sweep(other)
        await until_held_by(cluster, entry, 0)
        assert not await catalog.compare_and_swap("docs", entry, revision)
        with pytest.raises(UnavailableError, match="took too long"):
            await stalled.renew(intent)
        assert await broker.keys("loose") == []
    assert client.collection("docs").count() == 20


@pytest.mark.parametrize("has_swapped", [False, True])
async def test_a_drop_that_dies_is_whole_or_undone(cluster, client, has_swapped):
    async with joined(cluster) as (broker, catalog, shards):
        entry, revision = await catalog.current("docs")
        await until_held_by(cluster, entry, 4)
        await IntentLog(broker, catalog, shards).record("docs", entry)
        if has_swapped:
            assert await catalog.compare_and_swap("docs", None, revision)
        await sweep(IntentLog(broker, catalog, shards))
        await until_held_by(cluster, entry, 0 if has_swapped else 4)
        assert await broker.keys("loose") == []
    assert [each.count for each in client.list_collections()] == ([] if has_swapped else [20])


async def test_a_living_router_leaves_no_intents(cluster, client):
    client.collection("docs").backup(archive := io.BytesIO())
    with pytest.raises(InvalidRequestError):
        client.restore_collection("cut", io.BytesIO(archive.getvalue()[:-9]))
    client.restore_collection("docs", io.BytesIO(archive.getvalue()), replace=True)
    client.delete_collection("docs")
    async with joined(cluster) as (broker, _, _):
        assert await broker.keys("loose") == []
