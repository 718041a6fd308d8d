"""The parts of a radius search, each against a plain statement of what it computes."""

import numpy as np
import pytest
from scipy.stats import binom

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.schema.space import Space
from orthoplex_index.search import costs
from orthoplex_index.search.radius import separation
from orthoplex_index.search.radius.queries import within_vectors
from orthoplex_index.search.signs import thresholds
from orthoplex_index.search.signs.thresholds import STEPS, WIDEST, Family, thresholds_for
from tests.support.reference import distances, embeddings, unit


@pytest.mark.parametrize("steps", [30, 60, 110])
def test_thresholds_against_simulated_planes(rng, steps):
    limits, sine = thresholds_for(Family(256, 1 / 192), 0.2), steps / STEPS
    query, noise = rng.standard_normal((2, 10_000, 256), np.float32)
    separates = (query > 0) != (query * np.sqrt(1 - sine**2) + noise * sine > 0)
    levels = separates * np.floor(np.abs(query) * thresholds.LEVELS_A_UNIT)
    counts = np.array([(levels >= each).sum(axis=1) for each in thresholds.stage_levels(256)]).T
    weights = np.minimum(levels[:, :10], thresholds.MAX_WEIGHT).sum(axis=1)
    chances = (counts > limits.counts[steps]).mean(axis=0).sum()
    chances += (weights > limits.keys[steps, 10]).mean()
    assert 0.05 < chances <= limits.failure_bound <= 0.2


@pytest.mark.parametrize("delta", [0.5, 1e-3, 1e-14])
@pytest.mark.parametrize("planes", [256, 512])
def test_thresholds_of_cuts_against_the_binomial(planes, delta):
    limits, chances = thresholds_for(Family(planes, 0.0), delta), np.arange(WIDEST) / (2 * STEPS)
    by_stage = binom.sf(limits.counts, thresholds.stage_sizes(planes), chances[:, None])
    by_key = binom.sf(limits.keys[:, 12] // thresholds.MAX_WEIGHT, 12, chances)
    total = (by_stage * (limits.counts < thresholds.MAX_COUNT)).sum(axis=1) + by_key
    assert total.max() <= limits.failure_bound <= delta
    assert (np.diff(limits.counts, axis=0) >= 0).all() and (np.diff(limits.keys, axis=0) >= 0).all()


@pytest.mark.parametrize(("dim", "radius"), [(24, 1.0), (24, 2.0), (200, 2.6), (200, 3.0)])
def test_the_candidates_are_the_rows_that_pass_every_test(monkeypatch, dim, radius):
    monkeypatch.setattr(costs, "signing", lambda rows, dim: 0)
    monkeypatch.setattr(costs, "PLANE", 1e-3)  # so that no stage is left out
    points, _ = embeddings(5020, dim)
    search = within_vectors(Space("euclidean", dim), points[20:])
    found = search.within(points[:20], radius, 0.01, Executor())
    signs = search._rows._signs
    planes, part = signs.planes, signs.parts[0]
    limits = thresholds_for(planes.family, 0.01)
    margins, lengths = planes.margins(points, True)
    margins = margins[:, : planes.count]
    levels, is_above = np.abs(margins) * planes.levels_a_margin, margins > 0
    assert np.sort(part.rows[part.rows >= 0]).tolist() == list(range(5000))
    for number in range(20):
        order, expected = [], 0
        for least in thresholds.stage_levels(planes.count):
            order.append(np.flatnonzero(levels[number] >= least))
        listed = np.array(list(dict.fromkeys(np.concatenate(order))))
        bands = np.split(part.rows, part.band_ends[:-1])
        for band, extremes in zip(bands, part.band_lengths, strict=True):
            reach, rounding = radius / planes.frame.scale, (dim**0.5 + 1) * 1.02 / 32767
            steps = separation.by_distance(reach, float(lengths[number]), *extremes, rounding)
            for block in band if steps != separation.OUT_OF_REACH else ():
                separates = is_above[20 + block[block >= 0]] != is_above[number]
                if steps == WIDEST:
                    expected += len(separates)
                    continue
                keys = (len(band) - 1).bit_length()
                weights = np.minimum(levels[number, :keys].astype(int), thresholds.MAX_WEIGHT)
                if weights @ separates[:, :keys].all(axis=0) <= limits.keys[steps, keys]:
                    counts = [separates[:, listed[: len(each) & -8]].sum(axis=1) for each in order]
                    expected += (np.transpose(counts) <= limits.counts[steps]).all(axis=1).sum()
        assert found.work["candidates"][number] == expected
    assert 0 < found.work["candidates"].sum() < 20 * 5000


def test_no_point_in_reach_lies_beyond_the_separation(rng):
    for _ in range(300):
        length, reach, (shortest, longest) = *rng.uniform(0.1, 2, 2), np.sort(rng.uniform(0, 2, 2))
        points = [length, 0] + reach * unit(rng.standard_normal((4000, 2))) * rng.random(
            (4000, 1)
        ) ** 0.1
        lengths = np.linalg.norm(points, axis=1)
        angles = np.arccos(points[:, 0] / lengths)[(lengths >= shortest) & (lengths <= longest)]
        steps = separation.by_distance(reach, length, shortest, longest, 0.0)
        if steps == separation.OUT_OF_REACH:
            assert len(angles) == 0
        elif steps < WIDEST:
            assert angles.max(initial=0) <= np.arcsin(steps / STEPS)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_screening_by_codes_loses_no_point_at_exactly_the_radius(database, rng, metric):
    """Each query lies along its neighbour's rounding error, where the bound has the least room."""
    points = rng.standard_normal((400, 170)) * rng.lognormal(0, 1, (400, 1))
    points[:100, 0] *= 50  # which makes the steps coarse
    docs = database.create_collection("docs", 170, metric, index={"links": 0})
    docs.upsert(range(400), points)
    docs.query(points[0], method="lsh")  # makes an index
    frame = docs._state.snapshot.index.model.frame
    placed = unit(points) if metric == "cosine" else points
    gaps = placed - frame.centre
    steps = np.abs(gaps).max(axis=1, keepdims=True) / 127.5
    errors = unit(gaps - (np.floor(gaps / steps) + 0.5) * steps)
    for share in (1e-4, 0.3, 30):
        queries = placed + share * errors * np.linalg.norm(gaps, axis=1, keepdims=True)
        radii = distances(metric, points, queries).diagonal() * (1 + 1e-9) + 1e-14
        for number, (query, radius) in enumerate(zip(queries, radii, strict=True)):
            hits = docs.range(query, radius, failure_probability=0, include=[]).hits
            assert str(number) in [hit.id for hit in hits]
