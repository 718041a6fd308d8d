"""The searches `near` and `range`, which state their probability of missing a point."""
