"""Kills a real server at random moments, and checks what is left against a model.

python -m tests.support.crashes [KILLS] [SEED]
"""

import io
import json
import multiprocessing
import os
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np

from orthoplex_client import Client, TransportError
from orthoplex_index.verification import verify_folder
from tests.support.servers import wait_until

DIM, IDS = 24, 6000
MOMENTS = ("write", "table", "fit", "compact", "restore")


def _serve(folder, log):
    from orthoplex_server.cli import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    sys.argv = ["orthoplex", "serve", "--data", str(folder), "--port", "0", "--log-level", "debug"]
    main()


def vector_of(id, version):
    return np.sin(np.arange(1, DIM + 1) * (id * 0.731 + version * 0.377), dtype=np.float64).astype(
        np.float32
    )


class Harness:
    """The model maps an id to a version. Each write has one of its own, in vector and metadata."""

    def __init__(self, folder, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.model, self.in_doubt, self.version = {}, None, 0
        self.saved = None  # an archive, and the model at that time
        self.doing = None
        # Servers are forked from a process that has done the imports, which saves seconds a kill.
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(["tests.support.preloaded"])

    def events(self):
        lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def running_job(self):
        jobs = [each for each in self.events() if each.get("collection") == "docs"]
        return jobs[-1]["job"] if jobs and jobs[-1]["message"] == "upkeep started" else None

    def start(self):
        self.log = self.folder / "log"
        self.log.write_text("")
        self.process = self.processes.Process(target=_serve, args=(self.folder / "data", self.log))
        self.process.start()

        def url():
            assert self.process.is_alive(), self.log.read_text()
            return [
                each["message"].split()[-1]
                for each in self.events()
                if "listening" in each["message"]
            ]

        self.client = Client(wait_until(url, 240)[0], retries=0, timeout=240)
        assert self.client.unavailable_collections() == {}
        if self.version == 0:
            self.client.create_collection("docs", DIM, "euclidean")
        self.docs = self.client.collection("docs")

    def check(self):
        points = self.docs.scroll(limit=IDS, include=["metadata", "vector"]).points
        found = {int(point.id): point.metadata["version"] for point in points}
        assert len(found) == len(points) == self.docs.count()
        assert found in (self.model, self.in_doubt), "a write is lost, or half there"
        assert all(
            (point.vector == vector_of(int(point.id), point.metadata["version"])).all()
            for point in points
        )
        self.model, self.in_doubt = found, None
        for id in self.random.sample(sorted(found), min(len(found), 5)):
            hits = self.docs.query(vector_of(id, found[id])).hits
            assert hits[0].distance == 0 and all(int(hit.id) in found for hit in hits)

    def attempt(self, kind, after, call):
        self.in_doubt, self.doing = after, kind
        call()
        self.model, self.in_doubt, self.doing = after, None, None

    def upsert(self, size):
        self.version += 1
        ids = self.random.sample(range(IDS), size)
        vectors, metadata = (
            [vector_of(id, self.version) for id in ids],
            [{"version": self.version}] * size,
        )
        after = self.model | dict.fromkeys(ids, self.version)
        self.attempt(
            "write", after, lambda: self.docs.upsert(ids, vectors, metadata, batch_size=size)
        )

    def delete(self, size):
        ids = set(self.random.sample(range(IDS), size))
        after = {id: version for id, version in self.model.items() if id not in ids}
        self.attempt("write", after, lambda: self.docs.delete(ids))

    def restore(self):
        if self.saved is None or self.random.random() < 0.3:
            self.docs.backup(archive := io.BytesIO())
            self.saved = archive.getvalue(), dict(self.model)
            self.upsert(300)
        archive, then = self.saved
        self.attempt(
            "restore",
            dict(then),
            lambda: self.client.restore_collection("docs", io.BytesIO(archive), replace=True),
        )

    def work(self, moment):
        """Steers towards the kind of moment that the kill is waiting for."""
        while len(self.model) < IDS // 2:
            self.upsert(1500)
        if moment == "table":
            self.docs.optimize()
            self.upsert(270 if len(self.model) > 5500 else 4000)
            time.sleep(0.7)
        elif moment == "restore":
            self.restore()
        else:
            self.upsert(self.random.choice([1, 40, 1500]))
            self.delete(self.random.choice([1, 200]))
            if moment == "fit":
                self.docs.optimize()
                self.docs.configure(index={"seed": self.version})
                self.upsert(1)
                time.sleep(0.1)
            elif moment == "compact":
                self.docs.optimize()

    def kill_during(self, moment):
        """Returns what the server was really doing."""
        pause, doing = (
            self.random.random() ** 2 * (0.01 if moment in ("write", "table") else 0.1),
            [],
        )

        def kill():
            deadline = time.monotonic() + 6
            while moment not in (self.doing, self.running_job()) and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(pause)
            doing.append(self.doing)
            self.process.kill()

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            while True:
                self.work(moment)
        except TransportError:
            pass
        finally:
            killer.join()
            self.process.join()
            self.client.close()
        self.doing = None
        return [each for each in (doing[0], self.running_job()) if each] or ["idle"]


def run(folder, kills, seed):
    harness, interrupted = Harness(folder, seed), Counter()
    try:
        for number in range(kills + 1):
            harness.start()
            harness.check()
            interrupted.update(
                harness.kill_during(MOMENTS[number % len(MOMENTS)]) if number < kills else ()
            )
    finally:
        harness.process.kill()
        harness.process.join()
    assert [each.problem for each in verify_folder(folder / "data")] == [None]
    return interrupted


if __name__ == "__main__":
    from tests.support import crashes  # by its own name, so that children can import it

    with tempfile.TemporaryDirectory() as scratch:
        kills, seed = (*map(int, sys.argv[1:]), 0, 0)[:2]
        print(
            "nothing was lost; interrupted:", dict(crashes.run(Path(scratch), kills or 200, seed))
        )
