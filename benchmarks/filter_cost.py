"""What a new filter adds to one query, at two sizes of collection."""

import shutil
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import in_turns, timed
from benchmarks.sources import cache_folder
from orthoplex_index import Collection, Database
from orthoplex_index.warm_up import warm_up

SIZES = (100_000, 1_000_000)
DIM, TENANTS, QUERIES = 96, 1000, 300
_WRITES = 40


def _date(minute: int) -> str:
    return (datetime(2024, 1, 1) + timedelta(minutes=minute)).isoformat()


def _metadata(count: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Dates and numbers are distinct and in random order. A group has about ten points."""
    columns = (
        rng.permutation(count),
        rng.integers(TENANTS, size=count),
        rng.permutation(count) // 10,
    )
    return [
        {"date": _date(number), "number": number, "tenant": f"t{tenant}", "group": group}
        for number, tenant, group in zip(*(each.tolist() for each in columns), strict=True)
    ]


def _cases(count: int, rng: np.random.Generator) -> dict[str, Callable[[], Any]]:
    def window(field: str, form: Callable[[int], Any], share: float) -> Any:
        start = int(rng.integers(count * (1 - share)))
        return {field: {"$gte": form(start), "$lt": form(start + int(count * share))}}

    def groups(size: int) -> Any:
        return {"group": {"$in": rng.choice(count // 10, size, replace=False).tolist()}}

    def tenant() -> Any:
        return {"tenant": f"t{rng.integers(TENANTS)}"}

    return {
        "a window of 0.1% over ISO dates": partial(window, "date", _date, 0.001),
        "a window of 1% over ISO dates": partial(window, "date", _date, 0.01),
        "a window of 10% over ISO dates": partial(window, "date", _date, 0.1),
        "a window of 1% over numbers": partial(window, "number", int, 0.01),
        "$in of 100 values": partial(groups, 100),
        "$in of 1,000 values": partial(groups, 1000),
        "one of 1,000 tenants": tenant,
        "a tenant and half the dates": lambda: tenant() | window("date", _date, 0.5),
    }


def _ask(docs: Collection, queries: np.ndarray, filters: list[Any]) -> None:
    for query, filter in zip(queries, filters, strict=True):
        docs.query(query, filter=filter)


def _after(write: Callable[[], Any], docs: Collection, queries: np.ndarray, make: Any) -> float:
    """The median time of a query that follows a write, with a filter over that without one."""

    def seconds(filters: list[Any]) -> float:
        pairs = zip(queries, filters, strict=False)
        asks = [partial(docs.query, query, filter=filter) for query, filter in pairs]
        return float(np.median([(write(), timed(each))[1][0] for each in asks]))

    return seconds([make() for _ in range(_WRITES)]) / seconds([None] * _WRITES)


def _measure(count: int) -> dict[str, float]:
    rng, folder = np.random.default_rng(0), cache_folder("scratch") / "filter-cost"
    points, queries = datasets.clustered(count, DIM)
    queries, cases = queries[:QUERIES], _cases(count, rng)
    shutil.rmtree(folder, ignore_errors=True)
    with Database(folder) as db:
        docs = db.create_collection("bench", DIM)
        docs.upsert(range(count), points, _metadata(count, rng), batch_size=50_000)
        docs.optimize()
        figures = {"seconds, a field's first filter": timed(partial(docs.count, {"date": ""}))[0]}
        docs.count({"number": 0, "tenant": "", "group": 0})
        filters = {name: [make() for _ in queries] for name, make in cases.items()}
        filters["none"] = [None] * QUERIES
        seconds = in_turns(
            {name: (partial(_ask, docs, queries, each), QUERIES) for name, each in filters.items()}
        )
        figures["µs, no filter"] = seconds["none"] * 1e6
        figures |= {name: seconds[name] / seconds["none"] for name in cases}
        for name, write in (
            ("a tenant, after a write", lambda: docs.upsert("new", points[:1], [{"tenant": "t0"}])),
            (
                "a tenant, after 100 patches",
                lambda: docs.update_metadata(rng.choice(count, 100), [{"tenant": "t1"}] * 100),
            ),
        ):
            figures[name] = _after(write, docs, queries, cases["one of 1,000 tenants"])
    with Database(folder) as db:
        first = partial(db.collection("bench").count, cases["a window of 1% over ISO dates"]())
        figures["seconds, its first filter after a restart"] = timed(first)[0]
    shutil.rmtree(folder)
    return figures


def run(out: Path) -> None:
    warm_up()
    results = [_measure(count) for count in SIZES]
    rows = [[name, *(each[name] for each in results)] for name in results[0]]
    header = ["× the same query unfiltered", *(f"{each:,} points" for each in SIZES)]
    report.publish(out, "filter-cost", results, report.table(header, rows))
