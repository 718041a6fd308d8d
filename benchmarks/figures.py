"""Kennedy's figures 4.1 to 4.10 and Hui's figure 3.3, drawn from the engine's own code."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import report
from orthoplex_index import sketching
from orthoplex_index.hashing import families
from orthoplex_index.hashing.collisions import collision_rate, pairs_at_angle
from orthoplex_index.hashing.families import Family, Shape
from orthoplex_index.hashing.reductions import Reduction

SCHEMES: dict[str, Family] = {
    "Gaussian (4.3)": families.gaussian,
    "fast (4.6)": partial(families.fast, orthogonal=False),
    "fast discrete (4.7)": families.fast_discrete,
    "Hadamard (4.5)": families.hadamard,
}
SIZES = ((128, 128), (128, 64), (128, 32), (256, 256), (256, 128), (256, 64))
DISTANCES = (0.4, 0.7, 1.0, 1.3)


def collision_probability(
    family: Family, shape: Shape, distance: float, rng: np.random.Generator, draws: int = 8
) -> float:
    """Of unit vectors at a distance. Each draw of the hash tries 1,000 pairs on 32 polytopes."""
    angle, rates = 2 * np.arcsin(distance / 2), []
    for _ in range(draws):
        hash = families.draw_hash(family, Reduction(np.eye(shape.inputs)), shape, rng)
        rates.append(collision_rate(hash, pairs_at_angle(rng, 1000, shape.inputs, angle)))
    return float(np.mean(rates))


def projected_pairs(
    rng: np.random.Generator, rho: float, k: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian projections to k dimensions of two unit vectors whose cosine is rho."""
    first, other = rng.standard_normal((2, count, k)) / np.sqrt(k)
    return first, rho * first + np.sqrt(1 - rho**2) * other


def _by_distance(out: Path, rng: np.random.Generator) -> None:
    made, panels = report.figure(2, 3, (4.2, 3.2))
    distances = np.linspace(0.1, 1.4, 9)
    for number, (axes, (dim, lifted)) in enumerate(zip(panels, SIZES, strict=True), 1):
        for name, family in SCHEMES.items():
            shape = Shape(dim, 16, lifted, embedded_dim=32)
            found = [collision_probability(family, shape, each, rng, 1) for each in distances]
            axes.semilogy(distances, found, marker=".", label=name)
        axes.set(
            title=f"4.{number}: d={dim}, d′={lifted}",
            xlabel="distance",
            ylabel="collision probability",
        )
    panels[0].legend()
    made.savefig(out / "kennedy-4.1-to-4.6.png")


def _by_dimension(out: Path, rng: np.random.Generator) -> None:
    """ln(1/p) / ln d tends to R² / (4 − R²), and by Kennedy's theorem 29 at the rate 1 / ln d."""
    made, panels = report.figure(2, 2)
    dims = 2 ** np.arange(3, 10)
    for number, (axes, distance) in enumerate(zip(panels, DISTANCES, strict=True), 7):
        limit = distance**2 / (4 - distance**2)
        for name, family in list(SCHEMES.items())[:2]:
            found = [
                collision_probability(family, Shape(dim, 16, dim), distance, rng, 3)
                for dim in dims.tolist()
            ]
            excess = -np.log(found) / np.log(dims) - limit
            axes.semilogx(dims, excess, marker="o", label=name, base=2)
        for factor in (0.8, 1.0, 1.2):
            constant = factor * float(np.mean(excess * np.log(dims)))
            axes.plot(
                dims, constant / np.log(dims), ":", color="grey", label="C / ln d" * (factor == 1)
            )
        axes.set(
            title=f"4.{number}: R={distance}",
            xlabel="d = d′",
            ylabel="ln(1/p) / ln d − R² / (4 − R²)",
        )
    panels[0].legend()
    made.savefig(out / "kennedy-4.7-to-4.10.png")


def _estimators(out: Path, rng: np.random.Generator, k: int = 256) -> None:
    made, (left, right) = report.figure(1, 2)
    rhos = np.linspace(0, 0.98, 15)

    def draw(axes, label, quantizer, estimator):
        errors = []
        for rho in rhos:
            pair = (quantizer(each, k**-0.5, rng) for each in projected_pairs(rng, rho, k, 3000))
            errors.append(k * np.mean((estimator(*pair) - rho) ** 2))
        axes.semilogy(rhos, errors, marker=".", label=label)

    draw(left, "1-bit, deterministic", sketching.lloyd_max(1), sketching.one_bit)
    for bits in (1, 2, 3, 4):
        draw(left, f"{bits}-bit, stochastic", sketching.stochastic(bits), sketching.linear)
    formula = (1 - rhos**2) * (np.pi**2 / 4 - np.arcsin(rhos) ** 2)
    left.plot(rhos, formula, "k:", label="1-bit formula")
    for estimator in (
        sketching.linear,
        sketching.additive,
        sketching.normalised,
        sketching.maximum_likelihood,
    ):
        draw(right, estimator.__name__.replace("_", " "), sketching.lloyd_max(4), estimator)
    draw(right, "normalised, uniform levels", sketching.uniform(4), sketching.normalised)
    for axes, title in ((left, "3.3: quantizers"), (right, "estimators at 4 bits, Lloyd-Max")):
        axes.set(title=title, xlabel="ρ", ylabel=f"k × mean squared error, k={k}")
        axes.legend(fontsize="small")
    made.savefig(out / "hui-3.3.png")


def run(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for draw in (_by_distance, _by_dimension, _estimators):
        draw(out, np.random.default_rng(0))
