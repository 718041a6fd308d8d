"""Searching: the index, and the k-NN, radius and exact searches that run on it."""
