"""Collision probabilities of one cross-polytope, from 200,000 trials of plain numpy (±0.002)."""

from functools import partial

import numpy as np
import pytest

from benchmarks.figures import collision_probability
from orthoplex_index.hashing import families
from orthoplex_index.hashing.collisions import collision_rate, pairs_of_bits
from orthoplex_index.hashing.families import Shape
from orthoplex_index.hashing.reductions import Reduction

DISTANCES = (0.4, 0.7, 1.0, 1.3)
GAUSSIAN = {
    32: (0.547, 0.301, 0.129, 0.034),
    64: (0.509, 0.258, 0.099, 0.020),
    128: (0.478, 0.223, 0.075, 0.012),
    256: (0.448, 0.196, 0.058, 0.007),
}
FAST = {32: (0.479, 0.231, 0.082, 0.016), 64: (0.479, 0.226, 0.077, 0.013)}


def measured(family, shape, rng):
    return [collision_probability(family, shape, distance, rng) for distance in DISTANCES]


@pytest.mark.parametrize("lifted", GAUSSIAN)
def test_gaussian(rng, lifted):
    np.testing.assert_allclose(
        measured(families.gaussian, Shape(32, 16, lifted), rng), GAUSSIAN[lifted], atol=0.005
    )


@pytest.mark.parametrize("embedded", FAST)
def test_fast_as_kennedy_defines_it(rng, embedded):
    shape = Shape(128, 16, 128, embedded_dim=embedded)
    np.testing.assert_allclose(
        measured(partial(families.fast, orthogonal=False), shape, rng), FAST[embedded], atol=0.005
    )


@pytest.mark.parametrize("family", ["hadamard", "fast", "fast-discrete"])
def test_the_quick_families_come_close_to_a_gaussian_matrix(rng, family):
    found = measured(families.FAMILIES[family], Shape(128, 16, 128), rng)
    np.testing.assert_allclose(found, GAUSSIAN[128], atol=0.013)


def test_hyperplanes_collide_as_charikar_says(rng):
    angles = 2 * np.arcsin(np.array(DISTANCES) / 2)
    found = measured(families.hyperplane, Shape(64, 16, 8), rng)
    np.testing.assert_allclose(found, (1 - angles / np.pi) ** 4, atol=0.006)


def test_sampled_bits_collide_as_indyk_and_motwani_say(rng):
    reduction, shape = Reduction(np.eye(500)), Shape(500, 16, 8, is_binary=True)
    hash = families.draw_hash(families.bit_sampling, reduction, shape, rng)
    assert collision_rate(hash, pairs_of_bits(rng, 5000, 500, 200, 1000)) == pytest.approx(
        0.8**4, abs=0.006
    )
