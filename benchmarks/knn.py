"""Queries a second at equal recall, build time and memory, beside the peers."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, report
from benchmarks.datasets import Dataset
from benchmarks.measure import Contender, one_core, race, recall_against, recalls
from benchmarks.memory import loaded_megabytes
from benchmarks.ours import Orthoplex, PureLsh
from benchmarks.peers import Peer, peers_for
from benchmarks.stages import time_stages

Races = dict[str, dict[str, Any]]
_COMPARED = ("Orthoplex", "hnswlib")  # one query a call, and in the spread of recall


def contenders_at(
    engines: Sequence[Peer], data: Dataset, k: int, up_to: float, singly: bool = False
) -> list[Contender]:
    recall = recall_against(data.truth[:, :k])
    contenders: list[Contender] = []
    for each in engines:
        run = partial(each.search_singly if singly else each.search, data.queries, k)
        rivals = [other.slowest for other in contenders if other.library == each.library]
        contenders.append(Contender(each.library, each.variant, each.sweeps(k), run, recall))
        contenders[-1].sweep(up_to, *rivals[-1:])
    return contenders


def _add_spread(contenders: Sequence[Contender], winners: Races, data: Dataset) -> None:
    """The share of queries that get under half their neighbours, at each winner's setting."""
    for each in contenders:
        winner = winners.get(each.library)
        if each.library in _COMPARED and winner and winner["variant"] == each.variant:
            found = recalls(data.truth[:, : data.k], each.run(winner["setting"]))
            winner |= {"recall": found.mean(), "under half": np.mean(found < 0.5)}


def _races_at_k(engines: Sequence[Peer], data: Dataset, kind: str, plot: Path) -> Races:
    count, k, is_thorough = len(data.queries), data.k, data.k > 1
    contenders = contenders_at(engines, data, k, 0.992 if is_thorough else 0.96)
    report.plot_frontiers(plot, f"{data.name}, {kind}k={k}, one thread", contenders, count)
    races = {f"{kind}k={k}, recall 0.95": (usual := race(contenders, 0.95, count))}
    if is_thorough:
        _add_spread(contenders, usual, data)
        races[f"{kind}k={k}, recall 0.99"] = race(contenders, 0.99, count)
    return races


def _races(engines: Sequence[Peer], data: Dataset, out: Path) -> Races:
    races, count = _races_at_k(engines, data, "", out / f"{data.name}.png"), len(data.queries)
    if data.name in datasets.TEXT_MODELS:
        short, plot = datasets.with_short_queries(data), out / f"{data.name}-short.png"
        races |= _races_at_k(engines, short, "short queries, ", plot)
    if data.k > 1:
        if data.truth.shape[1] >= 100:
            contenders = contenders_at(engines, data, 100, 0.95)
            races["k=100, recall 0.95"] = race(contenders, 0.95, count)
        called = [each for each in engines if each.library in _COMPARED]
        contenders = contenders_at(called, data, data.k, 0.95, singly=True)
        races["one query a call"] = race(contenders, 0.95, count)
    return races


def run(
    name: str, out: Path, index: dict[str, Any] | None, rebuild: bool, wanted: Sequence[str]
) -> None:
    """`wanted` has the starts of the peers' names, such as "hnswlib M=16", or is empty for all."""
    data = datasets.load(name)
    ours = [Orthoplex(data, index)]
    peers = [
        each
        for each in peers_for(data)
        if f"{each.library} {each.variant}".startswith(tuple(wanted) or "")
    ]
    with one_core():
        ours[0].open()
        parameters = ours[0].index.info().index
        if parameters["links"]:
            ours.append(PureLsh(data, index))
        for each in (*ours[1:], *peers):
            each.open(rebuild and each.variant == "M=16")
        races = _races([*ours, *peers], data, out)
        setting = next(iter(races.values())).get("Orthoplex", {}).get("setting", {})
        stages = time_stages(ours[0].index, data.queries, data.k, **{"recall": 0.95} | setting)
    firsts = {each.library: each for each in reversed([*ours, *peers])}
    for each in ours:
        each.close()
    builds = [
        (each.library, each.variant, each.build_seconds, loaded_megabytes(each))
        for each in reversed(firsts.values())
    ]

    columns = list(reversed(firsts))
    speeds = [
        [label, *(found.get(each, {}).get("qps") for each in columns)]
        for label, found in races.items()
    ]
    spreads = [
        [label, library, winner["recall"], winner["under half"]]
        for label, found in races.items()
        for library, winner in found.items()
        if "under half" in winner
    ]
    report.publish(
        out,
        data.name,
        {"races": races, "builds": builds, "stages": stages, "parameters": parameters},
        report.table(["queries a second", *columns], speeds),
        report.table(["search", "library", "recall", "queries under half"], spreads),
        report.table(["library", "build", "seconds", "private MB"], builds),
        report.table(["µs and work a query", ""], stages.items()),
        f"Chosen: {parameters}",
    )
