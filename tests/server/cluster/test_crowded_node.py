import resource
import sys

import pytest

from orthoplex_client import Client
from tests.support.clusters import SmallCluster
from tests.support.servers import wait_until

NODE = "node-0-0"


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_a_node_holds_more_collections_than_it_can_keep_open(tmp_path):
    names = [f"c{number:02}" for number in range(40)]
    with (
        SmallCluster(tmp_path, "--snapshot-bytes", "1500000") as cluster,
        Client(cluster.urls["router"]) as client,
    ):
        resource.prlimit(cluster.processes[NODE].pid, resource.RLIMIT_NOFILE, (96, 96))
        for name in names:
            client.create_collection(name, 1).upsert([name], [[1]], [{"text": "x" * 50_000}])
        wait_until(lambda: "made a snapshot" in cluster.log(NODE))
        listed = client.list_collections()
        assert [(each.name, each.count) for each in listed] == [(name, 1) for name in names]
        assert sum(each.memory_bytes > 0 for each in listed) < 24
        assert [client.collection(name).query([1]).hits[0].id for name in names] == names
