"""From a vector to the buckets that it enters or probes."""
