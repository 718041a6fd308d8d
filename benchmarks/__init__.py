"""Benchmarks of Orthoplex beside its peers; `python -m benchmarks --help` lists them."""
