import numpy as np
import pytest

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.links import products
from orthoplex_index.links.graph import connect, link_ranks, with_rows
from orthoplex_index.links.neighbours import nearest_neighbours
from orthoplex_index.links.pruning import order_by_detours
from orthoplex_index.simd import zeros
from orthoplex_index.tables.gather import gather_buffers, gather_links, reset_counters
from tests.support import reference


def euclidean_codes(vectors):
    lengths = np.linalg.norm(vectors, axis=1)
    values, steps, norms = products.quantize(vectors / lengths[:, None])
    codes = products.empty_codes(*vectors.shape)
    codes.values[:], codes.factors[:] = values, steps * lengths * 2**0.5
    codes.terms[:] = (steps * lengths * norms) ** 2
    return codes


def no_links(rows, degree=16):
    links = with_rows(zeros((0, degree), np.int32), 0, rows)
    return links, link_ranks(links, 0, rows)


@pytest.mark.parametrize("dim", [4, 56, 224, 2048])
def test_products_give_squared_distances(rng, dim):
    vectors = rng.standard_normal((40, dim), np.float32)
    vectors[1], vectors[2], vectors[3] = vectors[0], -vectors[0], np.eye(dim)[0]  # the extremes
    codes, points = euclidean_codes(vectors), np.arange(37, dtype=np.int32)
    products.fill_columns(codes, points, columns := products.empty_columns(codes, 37))
    products.measure_block(codes, points, 0, columns, 0, 37)
    expected = reference.distances("euclidean", vectors[:37], vectors[:4]) ** 2
    np.testing.assert_allclose(columns.distances[:, :37], expected, rtol=0.03, atol=1e-3 * dim)
    assert np.isposinf(columns.distances[:, 37:48]).all()


@pytest.mark.parametrize(("count", "k"), [(300, 16), (6000, 32), (6000, 48)])
def test_nearest_neighbours_are_found_in_order_and_once(rng, count, k):
    vectors, _ = reference.embeddings(count, 24)
    codes = euclidean_codes(vectors)
    found = nearest_neighbours(codes, codes, k, rng, Executor())[:200]
    truth = reference.distances("euclidean", vectors, vectors[:200])
    np.fill_diagonal(truth, np.inf)
    assert reference.recall(found, truth) > 0.95 and reference.recall(found[:, :3], truth) > 0.95
    assert all(len(set(row)) == k for row in found)


def test_points_that_are_all_alike_still_get_neighbours(rng):
    codes = euclidean_codes(np.ones((1500, 8), np.float32))
    found = nearest_neighbours(codes, codes, 16, rng, Executor())
    assert all(len(set(row) - {point}) == 16 for point, row in enumerate(found))


def test_neighbours_are_ordered_by_their_detours():
    vectors, _ = reference.embeddings(200, 6)
    nearest = reference.distances("euclidean", vectors, vectors).argsort()[:, 1:17].astype(np.int32)
    places, out = np.zeros(200, np.uint8), np.empty((50, 16), np.int32)
    order_by_detours(nearest, 150, places, out)
    for own, ordered in zip(nearest[150:], out, strict=True):
        detours = [sum(own[at] in nearest[via, :at] for via in own[:at]) for at in range(16)]
        np.testing.assert_array_equal(ordered, own[np.argsort(detours, kind="stable")])
    assert not places.any()


def test_links_go_both_ways_and_once():
    links, ranks = no_links(6)
    connect(links, ranks, np.int32([0, 1, 2]), np.int32([[3, 1], [0, 1], [4, 3]]))
    listed = [[each for each in row if each != own] for own, row in enumerate(links.tolist())]
    assert listed == [[3, 1], [0], [4, 3], [0, 2], [2], []]


def test_a_point_that_all_choose_keeps_its_own_best_links():
    links, ranks = no_links(100)
    connect(links, ranks, np.int32([0]), np.int32([[1, 2, 3, 4]]))
    connect(links, ranks, np.arange(10, 100, dtype=np.int32), np.zeros((90, 1), np.int32))
    assert {1, 2, 3, 4} < set(links[0]) and len(set(links[0])) == 16


def test_a_search_passes_over_links_to_rows_newer_than_its_snapshot():
    links, ranks = no_links(10)
    connect(links, ranks, np.int32([0, 8, 9]), np.int32([[1, 2], [0, 1], [0, 2]]))
    buffers, out = gather_buffers(10), np.empty(32, np.int32)
    reset_counters(buffers)
    assert sorted(out[: gather_links(links[:8], np.int32([0, 1]), buffers, out)]) == [0, 1, 2]
