import numpy as np
import pytest

from orthoplex_index import InvalidRequestError
from orthoplex_index.sketching import least_squares, noise_variance


@pytest.mark.parametrize("epsilon", [0.1, 0.5])
@pytest.mark.parametrize("dim", [1, 20])
def test_the_residual_is_within_one_plus_epsilon(rng, epsilon, dim):
    design = rng.standard_normal((5000, dim)) * np.geomspace(1, 100, dim)
    design[:dim] *= 300  # rows that plain sampling would miss
    targets = design @ rng.standard_normal(dim) + 5 * rng.standard_normal(5000)
    least = np.linalg.lstsq(design, targets)[1][0]
    ratios = np.array(
        [
            np.sum((design @ least_squares(design, targets, epsilon, seed) - targets) ** 2) / least
            for seed in range(40)
        ]
    )
    assert (ratios > 1 + 1e-9).all() and np.mean(ratios <= 1 + epsilon) >= 0.9


def test_a_small_problem_is_solved_whole(rng):
    design, solution = rng.standard_normal((30, 3)), rng.standard_normal((3, 2))
    np.testing.assert_allclose(least_squares(design, design @ solution), solution)


def test_algorithm_1_is_within_theorem_16s_bound(rng):
    size = 50_000
    for _ in range(20):
        observed = 3 * rng.standard_normal(size)
        observed[rng.choice(size, int(size / 2 / np.log(size) ** 3), replace=False)] += 500
        assert abs(noise_variance(observed) - 9) <= 6 / np.log(size) * 9 < np.var(observed) - 9
        assert noise_variance(observed) == pytest.approx(9, rel=0.12)


def test_algorithm_2_is_within_theorem_17s_bound(rng):
    count, size = 1800, 2000
    log, window = np.log(size), 440
    design = np.linalg.qr(rng.standard_normal((size, count)))[0].T * np.sqrt(size / count)
    sparse = np.zeros(size)
    sparse[[3, 700]] = 20
    # The level that the proof needs: of any window of columns together with the signal's.
    columns = [
        np.union1d([3, 700], np.arange(start, start + window))
        for start in range(0, size - window, window)
    ]
    level = max(
        np.abs(np.linalg.svd(design[:, each], compute_uv=False) ** 2 - 1).max() for each in columns
    )
    energy = sparse @ sparse
    last = max(4 * log, 8 * np.sqrt(level * energy * log))
    bound = (1 + 1 / log) * (2 * level * energy / window + 6 / log + last / window)
    for _ in range(3):
        error = abs(noise_variance(design @ sparse + rng.standard_normal(count), design) - 1)
        assert error < 0.3 < bound


def test_bad_shapes():
    for call in (lambda: least_squares([[1]], [1, 2]), lambda: noise_variance([1, 2, 3], window=2)):
        with pytest.raises(InvalidRequestError):
            call()
