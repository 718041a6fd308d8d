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


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "killed"])
def test_a_node_notices_and_an_empty_one_has_every_later_write(tmp_path, is_running):
    with SmallCluster(tmp_path) as cluster, Client(cluster.urls["router"], retries=0) as client:
        docs = client.create_collection("docs", 1, "euclidean")
        write(docs, range(3))
        copy_store(cluster, "nats-0", "backup")
        cluster.wait_until_ready()
        lost = client.create_collection("lost", 1)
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
            wait_until(lambda: "log went back from 8 to 3" in cluster.log("router"))
        write(docs, range(20, 27))
        if not is_running:
            cluster.start(NODE)
        assert_refuses(cluster)
        shutil.move(tmp_path / NODE, tmp_path / "aside")
        cluster.start(NODE)
        cluster.wait_until_ready()
        assert ids_in(docs) == [0, 1, 2, *range(20, 27)]
        with pytest.raises(NotFoundError):
            lost.count()
        if is_running:  # the stream is replaced under a connection that never breaks
            cluster.ask_nats(replace_log)
            assert_refuses(cluster)


async def replace_log(js):
    log = await js.stream_info("orthoplex-log-0")
    await js.delete_stream("orthoplex-log-0")
    await js.add_stream(log.config)
    for n in range(log.state.last_seq + 2):
        await js.publish("orthoplex.log.0", headers={"Nats-Msg-Id": f"other{n}.0.1"})
