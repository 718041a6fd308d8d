"""Recall and throughput: sweep each engine's effort, then time the finalists in turns."""

import gc
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

ROUNDS = 7
_SLOWEST_PASS = 20.0  # seconds; a sweep goes no further


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((each.split(": ")[1] for each in lines if "model name" in each), platform.machine())
    return f"{name}, {os.cpu_count()} cores"


@contextmanager
def one_core() -> Iterator[None]:
    """Threads that start inside are held to the same core, so no build gets a second one."""
    from threadpoolctl import threadpool_limits

    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), allowed)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    gc.freeze()  # so that a collection, if one comes, costs only what this work has made
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def in_turns(runs: dict[str, tuple[Callable[[], Any], int]], rounds: int = 3) -> dict[str, float]:
    """The median seconds a query of each run, which is given with its number of queries."""
    seconds = [[timed(work)[0] / count for work, count in runs.values()] for _ in range(rounds)]
    return dict(zip(runs, np.median(seconds, axis=0).tolist(), strict=True))


def recalls(truth: np.ndarray, found: Any) -> np.ndarray:
    """For each query, the share of its row of `truth` that is among the rows found."""
    rows = np.asarray(found).astype(np.int64)
    return (truth[:, :, None] == rows[:, None]).any(axis=2).mean(axis=1)


def recall_against(truth: np.ndarray) -> Callable[[Any], float]:
    return lambda found: float(recalls(truth, found).mean())


@dataclass
class Point:
    setting: Any
    recall: float
    seconds: float


@dataclass
class Contender:
    library: str
    variant: str
    sweeps: list[list[Any]]
    run: Callable[[Any], Any]  # answers all the queries at one setting
    recall: Callable[[Any], float]  # of such an answer
    curves: list[list[Point]] = field(default_factory=list)
    slowest: float = _SLOWEST_PASS

    def measure(self, setting: Any) -> Point:
        seconds, found = timed(partial(self.run, setting))
        return Point(setting, self.recall(found), seconds)

    def sweep(self, up_to: float, slowest: float = _SLOWEST_PASS) -> None:
        """A sweep ends once it is clearly slower than another that has reached `up_to`."""
        for settings in self.sweeps:
            curve: list[Point] = []
            for setting in settings:
                point = self.measure(setting)
                if point.seconds < 0.15:
                    point = min(point, self.measure(setting), key=lambda each: each.seconds)
                curve.append(point)
                seconds = point.seconds
                has_stalled = len(curve) > 3 and 0 < curve[-1].recall - curve[-4].recall < 0.002
                if curve[-1].recall >= up_to:
                    slowest = min(slowest, 1.3 * seconds)
                if curve[-1].recall >= up_to or seconds > slowest or has_stalled:
                    break
            self.curves.append(curve)
        self.slowest = slowest


@dataclass
class Bracket:
    """Where a sweep crosses a recall: `above` is the first of its settings to reach it."""

    contender: Contender
    settings: list[Any]
    above: int
    seconds: float

    def time(self, recall: float) -> float:
        """Recall is taken from the timed runs themselves, as an engine may adapt between runs."""
        measure = cache(lambda at: self.contender.measure(self.settings[at]))
        while self.above > 0 and measure(self.above - 1).recall >= recall:
            self.above -= 1
        while measure(self.above).recall < recall:
            self.above += 1
        return _seconds_at(recall, measure(max(self.above - 1, 0)), measure(self.above))


def _seconds_at(recall: float, low: Point, high: Point) -> float:
    if low is high:
        return high.seconds
    share = (recall - low.recall) / (high.recall - low.recall)
    return float(low.seconds ** (1 - share) * high.seconds**share)


def _brackets(contender: Contender, recall: float) -> Iterator[Bracket]:
    for settings, curve in zip(contender.sweeps, contender.curves, strict=True):
        above = next((at for at, each in enumerate(curve) if each.recall >= recall), None)
        if above is not None:
            seconds = _seconds_at(recall, curve[max(above - 1, 0)], curve[above])
            yield Bracket(contender, settings, above, seconds)


def race(contenders: Sequence[Contender], recall: float, queries: int) -> dict[str, dict[str, Any]]:
    """Each library's queries a second at a recall, with its best build and settings.

    The finalists take turns, so a slow minute of the machine costs them all alike.
    """
    finalists: dict[str, Bracket] = {}
    everyone = [each for contender in contenders for each in _brackets(contender, recall)]
    for each in sorted(everyone, key=lambda bracket: bracket.seconds):
        finalists.setdefault(each.contender.library, each)
    times: dict[str, list[float]] = {library: [] for library in finalists}
    for _ in range(ROUNDS):
        for library, each in finalists.items():
            if sum(times[library]) < 3:
                # The last engine has emptied the caches.
                each.contender.run(each.settings[max(each.above - 1, 0)])
                times[library].append(each.time(recall))
    return {
        library: {
            "qps": round(queries / float(np.median(times[library]))),
            "variant": each.contender.variant,
            "setting": each.settings[each.above],
        }
        for library, each in finalists.items()
    }
