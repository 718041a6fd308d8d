"""A node is stopped in the middle of an upload."""

import asyncio
import shutil
import signal

import nats
import numpy as np
import orjson

from orthoplex_client import Client
from orthoplex_server.cluster.connection import Connection
from tests.support.clusters import SmallCluster
from tests.support.servers import wait_until

NODE = "node-0-0"


async def signal_during_upload(cluster, stop):
    async with Connection() as connection:
        await connection.connect(cluster.nats_url)
        chunks = await connection.subscribe("$O.orthoplex-snapshots.C.*", max_msgs=3)
        await connection.flush()
        cluster.start(NODE)
        for _ in range(3):
            await chunks.next_msg(240)
        cluster.processes[NODE].send_signal(stop)


async def holds_only_the_snapshot(js):
    subjects = (await js.stream_info("OBJ_orthoplex-snapshots", ">")).state.subjects or {}
    try:
        record = await (await js.key_value("orthoplex-catalog")).get("snapshot.0")
    except nats.js.errors.KeyNotFoundError:
        return False
    return orjson.loads(record.value) and len(subjects) == 2  # one object's chunks and description


def test_a_node_obeys_sigterm_and_a_killed_upload_is_removed(tmp_path):
    with SmallCluster(tmp_path) as cluster, Client(cluster.urls["router"]) as client:
        docs = client.create_collection("docs", 1)
        docs.upsert(range(12), np.ones((12, 1)), [{"text": "x" * 900_000}] * 12)
        assert docs.count() == 12
        cluster.end(NODE)
        cluster.commands[NODE] += ["--snapshot-bytes", "1000000"]
        for stop, status in ((signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)):
            asyncio.run(signal_during_upload(cluster, stop))
            assert cluster.processes[NODE].wait(60) == status
            if "made a snapshot" in cluster.log(NODE):  # the upload outran the signal
                docs.upsert(range(12), np.ones((12, 1)), [{"text": "x" * 900_000}] * 12)
        cluster.start(NODE)
        wait_until(lambda: cluster.ask_nats(holds_only_the_snapshot), 120)
        cluster.end(NODE)
        cluster.ask_nats(lambda js: js.purge_stream("orthoplex-log-0", seq=2))
        shutil.rmtree(tmp_path / NODE)
        cluster.start(NODE)
        cluster.wait_until_ready()
        assert docs.count() == 12
