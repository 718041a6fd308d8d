import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.spatial.distance import pdist

from benchmarks.figures import projected_pairs
from orthoplex_index import InvalidRequestError, sketching

K, TRIALS = 256, 6000


def sign_term(rho):
    return np.pi**2 / 4 - np.arcsin(rho) ** 2


# k times the bias, and k times the variance
FORMULAS = {
    sketching.linear: lambda rho: (0, 1 + rho**2),
    sketching.additive: lambda rho: (0, 2 * (1 - rho) ** 2),
    sketching.normalised: lambda rho: (-rho * (1 - rho**2) / 2, (1 - rho**2) ** 2),
    sketching.maximum_likelihood: lambda rho: (0, (1 - rho**2) ** 2 / (1 + rho**2)),
    sketching.one_bit: lambda rho: (-rho * sign_term(rho) / 2, (1 - rho**2) * sign_term(rho)),
}


@pytest.mark.parametrize("estimator", FORMULAS)
@pytest.mark.parametrize("rho", [-0.3, 0.5, 0.9])
def test_bias_and_variance(rng, estimator, rho):
    estimates = estimator(*projected_pairs(rng, rho, K, TRIALS))
    bias, variance = np.array(FORMULAS[estimator](rho)) / K
    assert estimates.mean() - rho == pytest.approx(bias, abs=4 * np.sqrt(variance / TRIALS))
    assert estimates.var() == pytest.approx(variance, rel=0.08)


def test_the_one_bit_bias_shows_at_small_k(rng):
    estimates = sketching.one_bit(*projected_pairs(rng, 0.7, 32, 100_000))
    assert estimates.mean() - 0.7 == pytest.approx(-0.7 * sign_term(0.7) / 64, rel=0.12)


# Mean squared errors for a standard normal value (Max, 1960; at 8 bits, Jayant and Noll).
@pytest.mark.parametrize(
    ("bits", "best", "even"),
    [(1, 0.3634, 0.3634), (2, 0.1175, 0.1188), (4, 0.009497, 0.01154), (8, 4.12e-5, 8.8e-5)],
)
def test_distortion(bits, best, even):
    grid = np.linspace(-8, 8, 400_001)
    for quantizer, expected in ((sketching.lloyd_max(bits), best), (sketching.uniform(bits), even)):
        error = np.average(
            (quantizer(3 * grid, scale=3) / 3 - grid) ** 2, weights=np.exp(-(grid**2) / 2)
        )
        assert error == pytest.approx(expected, rel=0.01)
        assert len(np.unique(quantizer.encode(grid))) == 2**bits


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_stochastic_quantization_has_no_bias(rng, bits):
    quantizer = sketching.stochastic(bits)
    first, second = (quantizer(each, K**-0.5, rng) for each in projected_pairs(rng, 0.6, K, TRIALS))
    estimates = sketching.linear(first, second)
    assert estimates.mean() == pytest.approx(0.6, abs=4 * estimates.std() / np.sqrt(TRIALS))
    if bits == 1:  # Hui's theorem 3.2.7
        assert estimates.var() == pytest.approx((4**4 - 0.6**2) / K, rel=0.08)
    assert quantizer([-9, 9]).tolist() == [-4, 4]


def test_fast_jl_is_signs_then_hadamard_then_a_subsample(rng):
    transform, vectors = sketching.FastJL(50, 20, seed=1), rng.standard_normal((3, 7, 50))
    expected = (vectors * transform._signs[:50] @ hadamard(64)[:50])[..., transform._kept]
    np.testing.assert_allclose(transform(vectors), expected, atol=1e-5)
    assert set(np.abs(transform._signs)) == {np.float32(20**-0.5)}


def test_fast_jl_keeps_distances_at_the_jl_dimension(rng):
    points = np.vstack([np.eye(100, 5000), rng.standard_normal((100, 5000))])
    k = sketching.jl_dimension(200, 0.3)
    assert k == 589
    ratios = pdist(sketching.FastJL(5000, k, seed=0)(points), "sqeuclidean") / pdist(
        points, "sqeuclidean"
    )
    assert 0.7 < ratios.min() < ratios.max() < 1.3


@pytest.mark.parametrize(
    "call",
    [
        lambda: sketching.lloyd_max(9),
        lambda: sketching.jl_dimension(9, 1),
        lambda: sketching.FastJL(4, 2)([1, 2]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(InvalidRequestError):
        call()
