"""Miss rates of near and range, with neighbours at exactly R, over many draws of the hash."""

import numpy as np
import pytest
from scipy.stats import binomtest

from orthoplex_index import Database
from orthoplex_index.hashing.families import FAMILIES
from orthoplex_index.search import costs
from orthoplex_index.search.guarantee import widest_angle
from tests.support.reference import distances, unit
from tests.support.sizes import size

COUNT, DIM, QUERIES, SEEDS = 2500, 32, 150, size(3, 6)
DELTAS = (0.1, 0.01)
SPECTRUM = np.geomspace(1, 0.25, DIM)


def sphere(rng, count=COUNT):
    return unit(rng.standard_normal((count, DIM)))


def along(axis):
    def case(rng):
        return rng.standard_normal((COUNT, DIM)) * SPECTRUM, np.eye(DIM)[[axis] * QUERIES], 0.9

    return case


def sparse(rng):
    points = np.zeros((COUNT, DIM))
    np.put_along_axis(
        points, rng.integers(DIM, size=(COUNT, 3)), rng.choice([-1, 1], (COUNT, 3)), 1
    )
    return points, np.eye(DIM)[rng.integers(DIM, size=QUERIES)], 0.45


def duplicates(rng):
    points = sphere(rng, 2 * COUNT)
    points[COUNT:], points[:QUERIES] = points[-1], points[-1] + 0.02 * sphere(rng, QUERIES)
    return points, sphere(rng, QUERIES), 0.5


# Points, of which the first are the neighbours; the directions to their queries; and R.
CASES = {
    "uniform": lambda rng: (sphere(rng), sphere(rng, QUERIES), 0.6),
    "tight clusters": lambda rng: (
        sphere(rng, 20)[rng.integers(20, size=COUNT)] + 0.05 * sphere(rng),
        sphere(rng, QUERIES),
        0.3,
    ),
    "large offset": lambda rng: (sphere(rng) + 1000, sphere(rng, QUERIES), 0.6),
    "sparse and axis-aligned": sparse,
    "strongest axis": along(0),
    "weakest axis": along(-1),
    "duplicates": duplicates,
}


@pytest.fixture(autouse=True)
def prefer_hashing(monkeypatch):
    """Collections this small would often be scanned, which never misses and so tests nothing."""
    monkeypatch.setattr(costs, "exact_scan", lambda rows, width: 1e12)


def check_misses(folder, metric, make, seeds=SEEDS, **index):
    """A query's filter passes its own neighbour alone, so that no other point can stand in."""
    misses, bounds = dict.fromkeys(DELTAS, 0), dict.fromkeys(DELTAS, 0.0)
    hashed = dict.fromkeys(DELTAS, 0)
    with Database(folder) as db:
        for seed in range(seeds):
            points, queries = make(np.random.default_rng(seed))
            docs = db.create_collection(
                f"c{seed}", points.shape[1], metric, index={"seed": seed, **index}
            )
            docs.upsert(range(len(points)), points, [{"n": n} for n in range(len(points))])
            docs.optimize()
            radii = distances(metric, points[:QUERIES], queries).diagonal() * (1 + 1e-9)
            for delta in DELTAS:
                for n, (query, radius) in enumerate(zip(queries, radii, strict=True)):
                    found = docs.near(
                        query, radius, c=1, failure_probability=delta, filter={"n": n}
                    )
                    hashed[delta] += found.stats.method == "lsh"
                    assert found.hit is None or found.hit.distance <= radius
                    if found.hit is None:
                        assert 0 < found.failure_bound <= delta
                        misses[delta] += 1
                        bounds[delta] = max(bounds[delta], found.failure_bound)
    for delta in DELTAS:
        assert hashed[delta] > 0.5 * seeds * QUERIES
        test = binomtest(misses[delta], hashed[delta], bounds[delta] or delta, "greater")
        assert test.pvalue > 0.001, (delta, misses)
    return misses


def displaced(case):
    def make(rng):
        points, directions, radius = CASES[case](rng)
        return points, points[:QUERIES] + radius * directions

    return make


@pytest.mark.parametrize("case", CASES)
def test_hard_cases(tmp_path, case):
    # Tight clusters would be whitened, and near would then scan, which tests nothing.
    index = {"reduced_dim": DIM} if case == "tight clusters" else {}
    check_misses(tmp_path, "euclidean", displaced(case), **index)


def test_the_bound_is_nearly_tight_where_the_worst_case_is_the_real_one(tmp_path):
    def make(rng):
        points, away = sphere(rng), sphere(rng, QUERIES)
        away = unit(away - (away * points[:QUERIES]).sum(axis=1, keepdims=True) * points[:QUERIES])
        return points, 0.75 * points[:QUERIES] + np.sqrt(1 - 0.75**2) * away

    misses = check_misses(tmp_path, "cosine", make, seeds=10, spill=1, tables=8)
    assert misses[0.1] > 0.03 * 10 * QUERIES


def test_a_reduction_that_drops_axes_is_counted(tmp_path):
    check_misses(tmp_path, "euclidean", displaced("strongest axis"), reduced_dim=20, spill=1)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(tmp_path, family):
    check_misses(
        tmp_path,
        "euclidean",
        displaced("uniform"),
        seeds=size(2, 3),
        family=family,
        spill=1,
        tables=8,
    )


@pytest.mark.parametrize("family", ["hadamard", "bit-sampling"])
@pytest.mark.parametrize("dim", [96, 700])
def test_hamming(tmp_path, family, dim):
    def make(rng):
        points = rng.integers(2, size=(COUNT, dim))
        return points, points[:QUERIES] ^ (np.arange(dim) < dim // 6)  # always the same bits

    index = {"family": family, "spill": 1, "tables": 8}
    check_misses(tmp_path, "hamming", make, seeds=size(2, 3), **index)


@pytest.mark.parametrize("changed", [1, DIM])
def test_manhattan(tmp_path, changed):
    def make(rng):
        points = rng.standard_normal((COUNT, DIM))
        return points, points[:QUERIES] + 7 / changed * (np.arange(DIM) < changed)

    check_misses(tmp_path, "manhattan", make, spill=1, tables=8)


def test_range_and_rows_that_are_in_no_table_yet(database, rng):
    centres = sphere(rng, 60)
    around = (centres[:, None] + 0.5 * unit(rng.standard_normal((60, 30, DIM)))).reshape(-1, DIM)
    docs = database.create_collection("docs", DIM, "euclidean", index={"seed": 0, "spill": 1})
    docs.upsert(range(4300), np.vstack([around, sphere(rng)]))
    docs.optimize()
    docs.upsert([f"new{n}" for n in range(60)], centres + 0.5 * sphere(rng, 60))
    docs.delete(range(0, 1800, 30))
    found = 0
    for n, centre in enumerate(centres):
        result = docs.range(centre, 0.5001, failure_probability=0.05)
        ids = {hit.id for hit in result.hits}
        assert result.stats.method == "lsh" and 0 < result.failure_bound <= 0.05
        assert f"new{n}" in ids and str(30 * n) not in ids and not result.truncated
        assert max(hit.distance for hit in result.hits) <= 0.5001
        found += len(ids & set(map(str, range(30 * n, 30 * n + 30))))
    assert found >= 0.95 * 60 * 29
    assert docs.range(centres[0], 0.5001, limit=5).truncated


def test_it_scans_when_hashing_cannot_promise_enough(database, rng):
    docs = database.create_collection("docs", DIM, "euclidean")
    docs.upsert(range(COUNT), sphere(rng))
    docs.optimize()
    query = sphere(rng, 1)[0]
    assert docs.near(query, 0.2).stats.method == "lsh"
    for vector, radius, delta in (
        (query, 0.2, 0),
        (query, 0.2, 1e-9),
        (query, 1.5, 0.01),
        (0 * query, 1.2, 0.01),
    ):
        found = docs.range(vector, radius, failure_probability=delta)
        assert (found.stats.method, found.failure_bound) == ("exact", 0)


def test_no_point_in_reach_lies_beyond_the_widest_angle(rng):
    for _ in range(200):
        norm, reach, (shortest, longest) = *rng.uniform(0.1, 2, 2), np.sort(rng.uniform(0, 2, 2))
        points = [norm, 0] + reach * unit(rng.standard_normal((4000, 2)))
        lengths = np.linalg.norm(points, axis=1)
        angles = np.arccos(points[:, 0] / lengths)[(lengths >= shortest) & (lengths <= longest)]
        assert angles.max(initial=0) <= widest_angle(norm, reach, shortest, longest) + 1e-9
