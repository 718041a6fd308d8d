"""Random projections, quantizers and estimators, for use on their own. See docs/sketching.md."""

from orthoplex_index.analysis.regression import least_squares, noise_variance
from orthoplex_index.hashing.fast_jl import FastJL, jl_dimension
from orthoplex_index.sketches.estimators import (
    additive,
    linear,
    maximum_likelihood,
    normalised,
    one_bit,
)
from orthoplex_index.sketches.quantizers import Quantizer, lloyd_max, stochastic, uniform

__all__ = [
    "FastJL",
    "Quantizer",
    "additive",
    "jl_dimension",
    "least_squares",
    "linear",
    "lloyd_max",
    "maximum_likelihood",
    "noise_variance",
    "normalised",
    "one_bit",
    "stochastic",
    "uniform",
]
