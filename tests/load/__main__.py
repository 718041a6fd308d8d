"""Starts a server on loopback, fills it, and runs the Locust users against it for a set time."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from orthoplex_client import Client
from tests.support import reference
from tests.support.servers import Server

SCENARIOS = {"read-only": ["Reader"], "mixed": ["Reader", "Writer"]}
COUNT, DIM = 50_000, 128


def private_megabytes(process):
    status = Path(f"/proc/{process.pid}/status")
    return (
        int(status.read_text().split("RssAnon:")[1].split()[0]) / 1000
        if status.exists()
        else np.nan
    )


def run_scenario(name, server, data, options):
    flags = (
        f"--headless --only-summary --users {options.users} --spawn-rate 50 "
        f"--run-time {options.seconds}s"
    )
    command = [
        sys.executable,
        "-m",
        "locust",
        "-f",
        Path(__file__).with_name("locustfile.py"),
        *flags.split(),
    ]
    command += ["--host", server.url, "--html", options.out / f"{name}.html", *SCENARIOS[name]]
    memory = []
    with subprocess.Popen(command, env=os.environ | {"LOAD_DATA": str(data)}) as locust:
        while locust.poll() is None:
            memory.append(private_megabytes(server.process))
            time.sleep(0.2)
    print(
        "the server's private MB, by fifths:",
        *(f"{np.median(each):.0f}" for each in np.array_split(memory, 5)),
    )
    print(f"{name}: {'FAILED' if locust.returncode else 'passed'}; see {options.out / name}.html")
    return locust.returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SCENARIOS)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--users", type=int, default=16)
    parser.add_argument("--out", type=Path, default=Path("build/load"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    points, queries = np.split(reference.embeddings(COUNT + 1000, DIM)[0], [COUNT])
    kth = np.partition(reference.distances("euclidean", points, queries), 9)[:, 9] + 1e-9
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        np.savez(data := Path(folder, "data.npz"), points=points, queries=queries, kth=kth)
        docs = Client(server.url).create_collection("load", DIM, "euclidean")
        docs.upsert(range(COUNT), points, [{"tag": n % 10} for n in range(COUNT)])
        docs.optimize()
        return max(
            run_scenario(name, server, data, options)
            for name in SCENARIOS
            if options.only in (None, name)
        )


sys.exit(main())
