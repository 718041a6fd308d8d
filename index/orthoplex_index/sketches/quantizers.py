"""Scalar quantizers for standard normal values."""

# The step of the uniform quantizer with the least squared error, by bits (Max, 1960).
UNIFORM_STEPS = {1: 1.596, 2: 0.9957, 4: 0.3352, 8: 0.03076}
