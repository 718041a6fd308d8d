"""Many small collections under a hard limit of 1,024 open files. Each step has its own process."""

import resource
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.memory import new_process, private_bytes
from benchmarks.sources import cache_folder
from orthoplex_index import Database, open_set
from orthoplex_index.maintenance.jobs import return_freed_memory
from orthoplex_index.warm_up import warm_up

FILES, POINTS, DIM = 1024, 20, 128
_QUERIED = 2000

Figures = dict[str, float]


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _prepare() -> Callable[[], float]:
    """Returns the measure of private megabytes, beyond those of Python and the kernels."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (FILES, FILES))
    warm_up()
    return_freed_memory()
    before = private_bytes()
    return lambda: (private_bytes() - before) / 1e6


def _create(folder: Path, names: list[str]) -> Figures:
    megabytes, rng = _prepare(), np.random.default_rng(0)
    with Database(folder) as db:
        started = time.perf_counter()
        for name in names:
            db.create_collection(name, DIM).upsert(range(POINTS), rng.normal(size=(POINTS, DIM)))
        return {
            "create and fill one, ms": 1e3 * (time.perf_counter() - started) / len(names),
            "memory after creating all, MB": megabytes(),
        }


def _use(folder: Path, names: list[str]) -> Figures:
    megabytes, query = _prepare(), np.ones(DIM, np.float32)
    started = time.perf_counter()
    with Database(folder) as db:

        def search(name: str) -> None:
            db.collection(name).query(query)

        figures = {"start, s": time.perf_counter() - started}
        figures["first listing, s"] = _seconds(db.list_collections)
        figures["later listing, s"] = _seconds(db.list_collections)
        laps = [[_seconds(partial(search, name)) for _ in range(3)] for name in names[:_QUERIED]]
        figures["query on a closed one, ms"], _, figures["query on an open one, ms"] = (
            1e3 * np.median(laps, axis=0)
        ).tolist()
        figures["memory after the queries, MB"] = megabytes()
        time.sleep(open_set.IDLE_SECONDS + 15)
        figures["memory when idle, MB"] = megabytes()
        for name in names[-_QUERIED:]:
            search(name)
        seconds = sum(_seconds(partial(db.delete_collection, name)) for name in names)
        figures["drop one, ms"] = 1e3 * seconds / len(names)
        return figures | {"memory after dropping all, MB": megabytes()}


def run(count: int, out: Path) -> None:
    folder, names = cache_folder("scratch") / "collections", [f"c{n}" for n in range(count)]
    shutil.rmtree(folder, ignore_errors=True)
    figures: Figures = {}
    for step in (_create, _use):
        with new_process() as pool:
            figures |= pool.submit(step, folder, names).result()
    shutil.rmtree(folder)
    header = [f"{count:,} collections of {POINTS} × {DIM}", ""]
    report.publish(out, "collections", figures, report.table(header, figures.items()))
