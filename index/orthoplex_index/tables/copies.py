"""Keeps the copies of one vector from filling the front of its buckets, where they hide others."""

import numpy as np

from orthoplex_index.hashing.placement import RANK_BITS

_KEPT = 4  # copies that keep their place in every table; as many more keep it in each one table
_LAST = np.uint32((1 << RANK_BITS) - 1)


def demote_copies(keys: np.ndarray, prints: np.ndarray) -> None:
    """`keys` is (tables, points, spill). No row leaves a bucket, so no guarantee is touched."""
    ordered = np.sort(prints)
    if not (ordered[_KEPT:] == ordered[:-_KEPT]).any():
        return
    order = np.argsort(prints, kind="stable")
    turn = np.empty(len(prints), np.int64)
    turn[order] = (np.arange(len(prints)) - np.searchsorted(ordered, ordered)) // _KEPT
    for table, its_keys in enumerate(keys):
        its_keys[(turn > 0) & (turn != table + 1)] |= _LAST
