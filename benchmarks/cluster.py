"""A cluster of two shards and two replicas beside a single server, all on this machine."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import recall_against, timed
from benchmarks.memory import private_bytes
from orthoplex_client import Client
from tests.support.servers import Server, running_cluster


def run(name: str, out: Path) -> None:
    data = datasets.load(name)
    count, recall = len(data.points), recall_against(data.truth[:, :10])
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder)) as server,
        running_cluster(Path(folder, "cluster")) as cluster,
    ):
        pids = server.process.pid, cluster.processes["node-0-0"].pid
        empty = list(map(private_bytes, pids))
        both = [
            Client(url).create_collection("bench", data.dim, data.metric)
            for url in (server.url, cluster.urls["router"])
        ]
        ingests = []
        for docs in both:
            ingests.append(
                count / timed(lambda docs=docs: docs.upsert(range(count), data.points))[0]
            )
            docs.optimize()
            docs.query_batch(data.queries)
            docs.optimize()  # and with it the audit of those, which would disturb the timings
        time.sleep(10)  # snapshots
        batches = [
            [timed(lambda docs=docs: docs.query_batch(data.queries))[0] for docs in both]
            for _ in range(9)
        ]
        singles = [
            [timed(lambda docs=docs, each=each: docs.query(each))[0] for docs in both]
            for each in data.queries
        ]
        rows = [
            [
                "recall, 0.95 asked",
                *(f"{recall(docs.query_batch(data.queries).ids):.4f}" for docs in both),
            ],
            ["one query, median ms", *(1000 * np.median(singles, axis=0)).tolist()],
            [
                "queries a second, in batches",
                *(len(data.queries) / np.median(batches, axis=0)).tolist(),
            ],
            ["points a second, until acknowledged", *ingests],
            [
                "private MB that a node has grown by",
                *(
                    (private_bytes(pid) - before) / 1e6
                    for pid, before in zip(pids, empty, strict=True)
                ),
            ],
        ]
    report.publish(out, "cluster", rows, report.table([name, "single server", "cluster"], rows))
