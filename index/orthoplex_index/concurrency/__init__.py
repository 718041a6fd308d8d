"""Threads and processes: the pool that jobs run on, and what a forked child must let go of."""
