"""Orthoplex on its own: does it deliver the recall asked for, and how does it use the machine?"""

import os
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import ROUNDS, one_core, recall_against, timed
from benchmarks.memory import in_new_process, loaded_megabytes
from benchmarks.ours import Orthoplex

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,+popcnt"}
ASKED = (0.9, 0.95, 0.99)


def _seconds(ours: Orthoplex, threads: int = 1, copies: int = 1) -> float:
    ours.threads, queries = threads, np.tile(ours.data.queries, (copies, 1))
    search = partial(ours.search, queries, ours.data.k, {})
    return float(np.median([timed(search)[0] for _ in range(ROUNDS)])) / len(queries)


def _seconds_after_loading(ours: Orthoplex) -> float:
    ours.load(ours.path)
    return _seconds(ours)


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
    pairs = [(_seconds(ours, 1, 4), _seconds(ours, 2, 4)) for _ in range(3)]
    ours.close()
    targets = []
    for _ in range(2):
        with mock.patch.dict(os.environ, AVX2):
            narrow = in_new_process(_seconds_after_loading, ours)
        targets.append((in_new_process(_seconds_after_loading, ours), narrow))
    native, narrow = np.min(targets, axis=0)
    figures = {
        "points": len(data.points),
        "dimensions": data.dim,
        "build seconds": ours.build_seconds,
        "private MB": loaded_megabytes(ours),
        "MB of vectors": data.points.nbytes / 1e6,
        "queries a second, recall 0.95 asked": float(1 / native),
        "two cores, × one": float(np.median([one / two for one, two in pairs])),
        "AVX2, × this processor's own": float(native / narrow),
    }
    report.publish(
        out,
        f"{data.name}-profile",
        {"figures": figures, "delivered": delivered},
        report.table(["", data.name], figures.items()),
        report.table(["k", *(f"delivered for {each}" for each in ASKED)], delivered),
    )
