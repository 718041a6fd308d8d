import numpy as np
import pytest
from scipy.linalg import hadamard

from orthoplex_index.hashing.families import FAMILIES, Shape, draw_hash
from orthoplex_index.hashing.frame import Frame
from orthoplex_index.hashing.hadamard import signed_hadamard
from orthoplex_index.hashing.placement import RANK_BITS
from orthoplex_index.hashing.probing import (
    BUCKET_BITS,
    choose_probes,
    keep_best_probes,
    probe_buffers,
)
from orthoplex_index.hashing.reductions import Reduction
from orthoplex_index.schema.space import COSINE, EUCLIDEAN
from orthoplex_index.search.batch_steps import Centred, centred, fill_keys, rotated_of
from orthoplex_index.simd import untiled
from tests.support.reference import unit

DIM, TABLES, SIZE = 20, 19, 16


def coordinates(hash, direction):
    """(tables, 2, D): what the kernels compute, a polytope at a time."""
    reduced = (direction @ untiled(hash.reduction))[: hash.rotation.shape[1]]
    rotated = unit(reduced) @ untiled(hash.rotation)
    result = np.empty((hash.tables, 2, hash.polytope_dim))
    for table, side in np.ndindex(hash.tables, 2):
        half, lane = table // 16 * 2 + side, table % 16
        if len(hash.weights):
            weights = hash.weights[half, :, :, lane]
            values = (
                weights @ (np.sign(rotated) if hash.signs_only else rotated)[: weights.shape[1]]
            )
        else:
            signs = hash.signs[half, :, lane]
            values = hadamard(len(signs)) @ (signs * rotated[: len(signs)])
        if len(hash.picks):
            values = values[hash.picks[half, :, lane] // 16]
        result[table, side] = (hash.lift @ values if len(hash.lift) else values)[
            : hash.polytope_dim
        ]
    return result


def rotated(hash, directions):
    return rotated_of(hash, Centred(directions, np.ones(len(directions), np.float32)))


def bucket_scores(hash, direction):
    """(tables, 4D²), with -inf where a vertex is on the far side of its axis."""
    values = coordinates(hash, direction)
    towards = np.stack([values, -values], axis=-1).reshape(hash.tables, 2, -1)
    towards[towards < 0] = -np.inf
    return (towards[:, 0, :, None] + towards[:, 1, None, :]).reshape(hash.tables, -1)


@pytest.fixture(params=FAMILIES)
def hash(request, rng):
    return draw_hash(
        FAMILIES[request.param],
        Reduction(rng.standard_normal((DIM, 12))),
        Shape(12, TABLES, SIZE),
        rng,
    )


@pytest.fixture
def directions(rng):
    return unit(rng.standard_normal((9, DIM))).astype(np.float32)


@pytest.mark.parametrize("size", [8, 16, 32, 64, 128, 512])
def test_signed_hadamard(rng, size):
    values = rng.standard_normal(size).astype(np.float32)
    signs, out = rng.choice(np.float32([-1, 1]), (size, 16)), np.empty((size, 16), np.float32)
    signed_hadamard(values, signs, out)
    np.testing.assert_allclose(out, hadamard(size) @ (signs * values[:, None]), atol=1e-4)


@pytest.mark.parametrize("spherical", [False, True])
def test_directions_survive_a_large_offset(rng, spherical):
    vectors = (1e5 + rng.standard_normal((5, DIM))).astype(np.float32)
    wide = unit(vectors.astype(float)) if spherical else vectors.astype(float)
    frame = Frame(wide.mean(axis=0).astype(np.float32), 0.5, COSINE if spherical else EUCLIDEAN)
    directions, lengths = centred(frame, vectors)
    np.testing.assert_allclose(directions[:, :DIM], unit(wide - frame.centre), atol=1e-6)
    np.testing.assert_allclose(lengths, 2 * np.linalg.norm(wide - frame.centre, axis=1), rtol=1e-6)


@pytest.mark.parametrize("spill", [1, 4])
def test_a_point_enters_its_best_buckets(hash, directions, spill):
    keys = np.empty((TABLES, len(directions), spill), np.uint32)
    fill_keys(hash, rotated(hash, directions), np.ones(len(directions), np.float32), keys, 0)
    for direction, its_keys in zip(directions, keys.transpose(1, 0, 2), strict=True):
        scores = bucket_scores(hash, direction)
        entered = np.take_along_axis(scores, its_keys >> RANK_BITS, 1)
        np.testing.assert_allclose(entered, -np.sort(-scores)[:, :spill], rtol=1e-3)
        ranks = its_keys.ravel() % (1 << RANK_BITS)
        assert (np.diff(entered.ravel()[np.argsort(ranks)]) < 0.01 * entered.max()).all()


@pytest.mark.parametrize("wanted", [1, 40, 3000])
def test_a_query_probes_every_bucket_that_reaches_the_threshold(hash, directions, wanted):
    buffers = probe_buffers()
    for direction, query in zip(directions, rotated(hash, directions), strict=True):
        scores = bucket_scores(hash, direction)
        threshold = -np.sort(-scores.ravel())[wanted - 1] - 1e-4
        count = choose_probes(hash, query, np.float32(threshold), buffers)
        probed = np.zeros(scores.shape, int)
        np.add.at(probed, np.divmod(buffers.probes[:count], 1 << BUCKET_BITS), 1)
        assert (probed[scores > threshold + 5e-5] == 1).all()
        assert not probed[scores < threshold - 5e-5].any()
        kept = keep_best_probes(buffers, count, 10)
        best = scores[np.divmod(buffers.probes[:kept], 1 << BUCKET_BITS)]
        np.testing.assert_allclose(np.sort(best), np.sort(scores.ravel())[-kept:], atol=1e-4)
        assert kept == min(count, 10)
