"""Orthoplex on its own: does it deliver the recall asked for, and how does it use the machine?"""

import os
import shutil
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import one_core, recall_against, timed
from benchmarks.memory import for_another_process, loaded_megabytes, new_process
from benchmarks.ours import Orthoplex
from orthoplex_index.warm_up import warm_up

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,+popcnt"}
ASKED = (0.9, 0.95, 0.99)
_ROUNDS = 25

_loaded: list[Orthoplex] = []  # in the process that runs the kernels for AVX2


def _seconds(ours: Orthoplex, threads: int = 1) -> float:
    """For one query. The first pass refills the processor's caches."""
    ours.threads, queries = threads, np.tile(ours.data.queries, (2, 1))
    search = partial(ours.search, queries, ours.data.k, {})
    search()
    return timed(search)[0] / len(queries)


def _load(ours: Orthoplex, folder: Path) -> None:
    warm_up()
    ours.load(folder)
    _loaded.append(ours)


def _seconds_of_loaded() -> float:
    return _seconds(_loaded[0])


def _rounds(ours: Orthoplex) -> np.ndarray:
    """Seconds a query on one core, on two, and with AVX2, timed in turns: (_ROUNDS, 3)."""
    ours.close()
    with tempfile.TemporaryDirectory(dir=ours.path.parent) as scratch, new_process() as process:
        folder = shutil.copytree(ours.path, Path(scratch, "copy"))  # one process may open a folder
        with mock.patch.dict(os.environ, AVX2):
            process.submit(_load, for_another_process(ours), folder).result()
        ours.load(ours.path)
        return np.array(
            [
                (_seconds(ours), _seconds(ours, 2), process.submit(_seconds_of_loaded).result())
                for _ in range(_ROUNDS)
            ]
        )


def run(name: str, out: Path) -> None:
    data = datasets.load(name)
    ours = Orthoplex(data)
    with one_core():
        ours.open()
    delivered = [
        [
            k,
            *(
                recall_against(data.truth[:, :k])(ours.search(data.queries, k, {"recall": each}))
                for each in ASKED
            ),
        ]
        for k in (1, 10, 100)
    ]
    one, two, narrow = _rounds(ours).T
    ours.close()
    figures = {
        "points": len(data.points),
        "dimensions": data.dim,
        "build seconds": ours.build_seconds,
        "private MB": loaded_megabytes(ours),
        "MB of vectors": data.points.nbytes / 1e6,
        "queries a second, recall 0.95 asked": float(1 / np.median(one)),
        "two cores, × one": float(np.median(one / two)),
        "AVX2, × this processor's own": float(np.median(one / narrow)),
    }
    report.publish(
        out,
        f"{data.name}-profile",
        {"figures": figures, "delivered": delivered},
        report.table(["", data.name], figures.items()),
        report.table(["k", *(f"delivered for {each}" for each in ASKED)], delivered),
    )
