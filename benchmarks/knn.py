"""Queries a second at equal recall, build time and memory, beside the peers."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import datasets, report
from benchmarks.measure import Contender, one_core, race, recall_against
from benchmarks.memory import loaded_megabytes
from benchmarks.ours import Orthoplex
from benchmarks.peers import Peer, peers_for
from benchmarks.stages import time_stages


def contenders_at(
    engines: Sequence[Peer], k: int, up_to: float, singly: bool = False
) -> list[Contender]:
    data = engines[0].data
    recall = recall_against(data.truth[:, :k])
    contenders: list[Contender] = []
    for each in engines:
        run = partial(each.search_singly if singly else each.search, data.queries, k)
        rivals = [other.slowest for other in contenders if other.library == each.library]
        contenders.append(Contender(each.library, each.variant, each.sweeps(k), run, recall))
        contenders[-1].sweep(up_to, *rivals[-1:])
    return contenders


def _races(engines: Sequence[Peer], out: Path) -> dict[str, dict[str, Any]]:
    data = engines[0].data
    count, k, is_thorough = len(data.queries), data.k, data.k > 1
    contenders = contenders_at(engines, k, 0.992 if is_thorough else 0.96)
    report.plot_frontiers(
        out / f"{data.name}.png", f"{data.name}, k={k}, one thread", contenders, count
    )
    races = {f"k={k}, recall 0.95": race(contenders, 0.95, count)}
    if is_thorough:
        races[f"k={k}, recall 0.99"] = race(contenders, 0.99, count)
        if data.truth.shape[1] >= 100:
            races["k=100, recall 0.95"] = race(contenders_at(engines, 100, 0.95), 0.95, count)
        called = [each for each in engines if each.library in ("Orthoplex", "hnswlib")]
        races["one query a call"] = race(contenders_at(called, k, 0.95, singly=True), 0.95, count)
    return races


def run(name: str, out: Path, index: dict[str, Any] | None = None, rebuild: bool = False) -> None:
    data = datasets.load(name)
    ours = Orthoplex(data, index)
    engines = [ours, *peers_for(data)]
    with one_core():
        for each in engines:
            each.open(rebuild and each.variant == "M=16")
        races = _races(engines, out)
        setting = next(iter(races.values())).get("Orthoplex", {}).get("setting", {})
        stages = time_stages(ours.index, data.queries, data.k, **{"recall": 0.95} | setting)
    parameters = ours.index.info().index
    ours.close()
    builds = [
        (each.library, each.variant, each.build_seconds, loaded_megabytes(each)) for each in engines
    ]

    libraries = list(dict.fromkeys(each.library for each in engines))
    speeds = [
        [label, *(found.get(each, {}).get("qps") for each in libraries)]
        for label, found in races.items()
    ]
    report.publish(
        out,
        data.name,
        {"races": races, "builds": builds, "stages": stages, "parameters": parameters},
        report.table(["queries a second", *libraries], speeds),
        report.table(["library", "build", "seconds", "private MB"], builds),
        report.table(["µs and work a query", ""], stages.items()),
        f"Chosen: {parameters}",
    )
