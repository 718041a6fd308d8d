"""NATS goes back to a backup, and no node goes on as if its log were the same."""

import shutil

import httpx
import numpy as np
import pytest

from orthoplex_client import Client, NotFoundError, UnavailableError
from tests.support.clusters import SmallCluster
from tests.support.servers import wait_until

NODE = "node-0-0"
COMPLAINT = "a log that NATS no longer has"


def write(docs, ids):
    for id in ids:
        docs.upsert([id], np.ones((1, 1)))


def ids_in(docs):
    return sorted(int(each.id) for each in docs.scroll().points)


def copy_store(cluster, source, target):
    cluster.end("nats-0")
    shutil.rmtree(cluster.folder / target, ignore_errors=True)
    shutil.copytree(cluster.folder / source, cluster.folder / target)
    cluster.start("nats-0")
    cluster.wait_until_ready("router")


def assert_refuses(cluster):
    assert cluster.processes[NODE].wait(120) == 1
    assert COMPLAINT in cluster.log(NODE).splitlines()[-1]


def restore_nats_and_recover(cluster, client, is_running):
    name = "running" if is_running else "killed"
    start = cluster.ask_nats(lambda js: js.stream_info("orthoplex-log-0")).state.last_seq
    docs = client.create_collection(name, 1, "euclidean")
    write(docs, range(3))
    copy_store(cluster, "nats-0", "backup")
    cluster.wait_until_ready()
    lost = client.create_collection(f"lost-{name}", 1)
    write(docs, range(10, 15))
    assert docs.count() == 8
    if not is_running:
        cluster.kill(NODE)  # before its checkpoint can catch up with its collections
    copy_store(cluster, "backup", "nats-0")
    if is_running:
        with pytest.raises(UnavailableError):
            docs.count()
        wait_until(lambda: COMPLAINT in cluster.log(NODE))
        assert httpx.get(f"{cluster.urls[NODE]}/readyz").status_code == 503
        went_back = f"log went back from {start + 8} to {start + 3}"
        wait_until(lambda: went_back in cluster.log("router"))
    write(docs, range(20, 27))
    if not is_running:
        cluster.start(NODE)
    assert_refuses(cluster)
    for each in (NODE, f"{NODE}.log"):  # the log too, or an old complaint could pass for a new one
        shutil.move(cluster.folder / each, cluster.folder / f"{name}-{each}")
    cluster.start(NODE)
    cluster.wait_until_ready()
    assert ids_in(docs) == [0, 1, 2, *range(20, 27)]
    with pytest.raises(NotFoundError):
        lost.count()


def test_a_node_notices_and_an_empty_one_has_every_later_write(tmp_path):
    with SmallCluster(tmp_path) as cluster, Client(cluster.urls["router"], retries=0) as client:
        restore_nats_and_recover(cluster, client, is_running=True)
        restore_nats_and_recover(cluster, client, is_running=False)
        cluster.ask_nats(replace_log)  # under a connection that never breaks
        assert_refuses(cluster)


async def replace_log(js):
    log = await js.stream_info("orthoplex-log-0")
    await js.delete_stream("orthoplex-log-0")
    await js.add_stream(log.config)
    for n in range(log.state.last_seq + 2):
        await js.publish("orthoplex.log.0", headers={"Nats-Msg-Id": f"other{n}.0.1"})
