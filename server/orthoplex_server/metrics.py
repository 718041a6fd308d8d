"""Prometheus metrics. Labels are route names and collection names, never a user's own text."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from orthoplex_index import OrthoplexError
from orthoplex_server.api.backend import Backend
from orthoplex_server.api.operations import Assess
from orthoplex_server.api.replies import Json

_SECONDS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.25, 1, 5, 30)
_ASSESS_CONCURRENCY = 64  # in a cluster each waits for all the replicas
_CANDIDATES = tuple(4**power for power in range(2, 13))

# A name, its help, and the way to its value in a collection's description and quality.
_GAUGES = (
    ("points", "Points in a collection", ("count",)),
    ("indexed_points", "Points that are in hash tables", ("indexed",)),
    ("memory_bytes", "Private memory of a collection", ("memory_bytes",)),
    ("disk_bytes", "Size of a collection's file", ("disk_bytes",)),
    ("audited_recall", "Recall of live queries that were rerun exactly", ("audit", "recall")),
    ("audited_recall_low", "Lower end of its 95% interval", ("audit", "low")),
    ("asked_recall", "Mean recall that those queries asked for", ("audit", "asked")),
    ("effort", "Search effort over the calibrated one", ("effort",)),
    (
        "insert_drift",
        "Renyi divergence of recent inserts from the fitted data",
        ("drift", "inserts"),
    ),
    (
        "query_drift",
        "Renyi divergence of recent queries from the fitted data",
        ("drift", "queries"),
    ),
)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._collections: list[Json] = []
        self._unavailable = 0
        seconds = Histogram(
            "orthoplex_request_seconds",
            "Time to answer",
            ("route", "status"),
            buckets=_SECONDS,
            registry=self._registry,
        )
        candidates = Histogram(
            "orthoplex_candidates",
            "Points looked at by a search",
            ("method",),
            buckets=_CANDIDATES,
            registry=self._registry,
        )
        self._seconds, self._candidates = cache(seconds.labels), cache(candidates.labels)
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def time_request(self, route: str, status: int, seconds: float) -> None:
        self._seconds(route, status).observe(seconds)

    def count_candidates(self, reply: Json) -> None:
        for result in reply.get("results") or (reply,):
            if stats := result.get("stats"):
                self._candidates(stats["method"]).observe(stats["candidates"])

    def collect(self) -> Iterator[Metric]:
        for name, help, (key, *inner) in _GAUGES:
            gauge = GaugeMetricFamily(f"orthoplex_{name}", help, labels=["collection"])
            for each in self._collections:
                value = (each.get(key) or {}).get(inner[0]) if inner else each.get(key)
                if value is not None:
                    gauge.add_metric([each["name"]], value)
            yield gauge
        yield GaugeMetricFamily(
            "orthoplex_unavailable_collections", "That could not be opened", self._unavailable
        )

    async def scrape(self, backend: Backend) -> bytes:
        async def assess(collection: Json) -> None:
            with suppress(OrthoplexError):
                collection |= await backend.run(collection["name"], Assess())

        with suppress(OrthoplexError):  # a busy server's own numbers are wanted most of all
            listing = await backend.describe_all()
            # A closed collection takes no memory, and is not opened for its quality.
            indexed = [
                each for each in listing["collections"] if each["indexed"] and each["memory_bytes"]
            ]
            for at in range(0, len(indexed), _ASSESS_CONCURRENCY):
                await asyncio.gather(*map(assess, indexed[at : at + _ASSESS_CONCURRENCY]))
            self._collections, self._unavailable = (
                listing["collections"],
                len(listing["unavailable"]),
            )
        return await asyncio.to_thread(generate_latest, self._registry)
