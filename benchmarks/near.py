"""`near` on planted data: its speed, its misses, and how its work grows with n."""

from pathlib import Path

import faiss
import numpy as np

from benchmarks import datasets, report
from benchmarks.measure import one_core, timed
from benchmarks.ours import Orthoplex

RADIUS, C, DELTA = 0.71, 1.2, 0.01
SIZES = (10_000, 30_000, 100_000, 300_000, 1_000_000)
_EXACT_QUERIES = 40


def _measure(ours: Orthoplex, queries: np.ndarray) -> dict[str, float]:
    def ask() -> list:
        return [ours.index.near(each, RADIUS, c=C, failure_probability=DELTA) for each in queries]

    first, _ = timed(ask)  # this pass also runs the simulations, once for each angle
    seconds, found = timed(ask)
    return {
        "µs": seconds / len(queries) * 1e6,
        "µs, first pass": first / len(queries) * 1e6,
        "by hashing": float(np.mean([each.stats.method == "lsh" for each in found])),
        "found": float(np.mean([each.hit is not None for each in found])),
        "failure bound": max(each.failure_bound for each in found),
        "probes": float(np.mean([each.stats.probes for each in found])),
        "candidates": float(np.mean([each.stats.candidates for each in found])),
        "most candidates": max(each.stats.candidates for each in found),
    }


def _exact_microseconds(points: np.ndarray, queries: np.ndarray) -> float:
    flat = faiss.IndexFlatL2(points.shape[1])
    flat.add(points)
    return timed(lambda: [flat.search(each[None], 1) for each in queries])[0] / len(queries) * 1e6


def run(out: Path) -> None:
    absent = datasets.unit(np.random.default_rng(1).standard_normal((1000, 128)))
    results = {}
    with one_core():
        for count in SIZES:
            points, queries = datasets.planted(count)
            ours = Orthoplex(
                datasets.Dataset("near", "euclidean", 1, points, queries, queries, queries)
            )
            ours.open()
            results[count] = {"planted": _measure(ours, queries), "absent": _measure(ours, absent)}
            ours.close()
        exact = _exact_microseconds(points, queries[:_EXACT_QUERIES])

    work = [each["absent"]["probes"] + each["absent"]["candidates"] for each in results.values()]
    exponent, intercept = np.polyfit(np.log(SIZES), np.log(work), 1)
    rho = (4 - (C * RADIUS) ** 2) / (4 - RADIUS**2) / C**2
    rho_random = RADIUS**2 / (4 - RADIUS**2)  # far points at √2, as random ones are
    made, (axes,) = report.figure()
    axes.loglog(SIZES, work, "o", label="measured")
    axes.loglog(
        SIZES, np.exp(intercept) * np.power(SIZES, exponent), label=f"fit, exponent {exponent:.2f}"
    )
    for label, slope in (("far points at cR", rho), ("far points at √2", rho_random)):
        axes.loglog(
            SIZES,
            work[0] * (np.array(SIZES) / SIZES[0]) ** slope,
            ":",
            label=f"ρ = {slope:.2f}, {label}",
        )
    axes.set(xlabel="points", ylabel="probes + candidates", title="near, with nothing to find")
    axes.legend()

    largest = results[SIZES[-1]]
    rows = [[name, *(each[name] for each in largest.values())] for name in largest["planted"]]
    rows.append(
        ["× faster than faiss's exact search", *(exact / each["µs"] for each in largest.values())]
    )
    report.publish(
        out,
        "near",
        {"results": results, "exact µs": exact, "exponent": exponent, "rho": rho},
        report.table([f"{SIZES[-1]:,} points", *largest], rows),
        report.table(["points", "probes + candidates"], zip(SIZES, work, strict=True)),
        f"Fitted exponent {exponent:.2f}; ρ is {rho:.2f} at cR and {rho_random:.2f} at √2.",
    )
    made.savefig(out / "near.png")
