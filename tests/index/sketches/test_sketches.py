import numpy as np
import pytest

from orthoplex_index.hashing.families import isometry
from orthoplex_index.search.batch_steps import Centred, fill_records, projected
from orthoplex_index.sketches.estimates import TAIL_AGREEMENT, estimate, prepare_query
from orthoplex_index.sketches.quantizers import SKETCH_BITS, uniform
from orthoplex_index.sketches.records import capacity, make_sketcher, no_records
from tests.support.reference import unit


@pytest.mark.parametrize("bits", SKETCH_BITS)
@pytest.mark.parametrize("size", ["part of a line", "one line", "two lines"])
def test_estimates_are_those_of_the_plain_formula(rng, bits, size):
    count = {"part of a line": 21, "one line": capacity(bits, 1), "two lines": capacity(bits, 2)}[
        size
    ]
    projection = isometry(rng, count, count + 30).T
    sketcher = make_sketcher(projection, bits)
    directions = unit(rng.standard_normal((71, len(projection)))).astype(np.float32)
    lengths = rng.uniform(0.5, 2, 70).astype(np.float32)
    records = no_records(sketcher, 70)
    fill_records(sketcher, Centred(directions[:70], lengths), False, records)
    values, codes, found = (
        np.zeros(2000, np.float32),
        np.zeros(2000, np.int8),
        np.empty(86, np.float32),
    )
    query = projected(directions[70:], sketcher.projection)[0]
    weights = prepare_query(sketcher, query, -2.0, values, codes)
    rows = rng.permutation(70).astype(np.int32)
    estimate(bits, records, rows, codes, weights, found)

    points, query = np.split(
        projected(directions, sketcher.projection)[:, :count].astype(float), [70]
    )
    query = query[0]
    kept = (points**2).sum(axis=1)
    levels = uniform(bits)(points / np.sqrt(kept / count)[:, None])
    query_step = np.abs(query).max() / {1: 7, 2: 31, 8: 63}.get(bits, 127)
    products = (
        levels @ np.round(query / query_step) * query_step * kept / (levels * points).sum(axis=1)
    )
    tails = np.round(255 * np.sqrt(1 - kept)) / 255 * np.sqrt(1 - query @ query)
    expected = lengths**2 - 2 * lengths * (products + TAIL_AGREEMENT * tails)
    np.testing.assert_allclose(found[:70], expected[rows], atol=1e-3)
    error = np.std(products - points @ query) * np.sqrt(count) / kept.mean()
    assert error < {1: 1.0, 2: 0.5, 4: 0.15, 8: 0.025}[bits]
