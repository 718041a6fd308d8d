"""Cross-polytope hashing: from a vector to the buckets that it enters or probes."""
