"""Exact search, by computing the distance to every row in a list."""
