"""A query's budget of entries: it keeps only the best probes, as many as hold that number.

Where points crowd, a few large buckets hold all the neighbours; where they are sparse, it takes
many small ones. A threshold alone would give every query many, and large.
"""

import numpy as np

from orthoplex_index.hashing.probing import ProbeBuffers
from orthoplex_index.simd import (
    LANES,
    append_values,
    block,
    get,
    inline,
    kernel,
    load16,
    mask_bits,
    prefetch,
    put,
    select,
    splat,
    store,
    total,
)
from orthoplex_index.tables.gather import GatherOptions, slot_position

_BISECTIONS = 8


@inline
def _entries_up_to(buffers: ProbeBuffers, count: int, limit: np.float32) -> np.float32:
    entries = splat(np.float32(0))
    for at in range(0, count, LANES):
        entries += select(load16(buffers.costs, at) <= limit, load16(buffers.sizes, at), 0)
    return total(entries)


@kernel
def keep_within_budget(
    segments: np.ndarray,
    buffers: ProbeBuffers,
    count: int,
    options: GatherOptions,
    threshold: np.float32,
) -> int:
    """Move the probes that stay to the front, and count them. The first segment stands for all."""
    if not options.budget:
        return count
    probes, costs, sizes = buffers.probes, buffers.costs, buffers.sizes
    offsets, slots = block(segments[0].offsets, np.uint32), segments[0].slots
    low = high = np.float32(1e-3 - threshold)
    for number in range(count):
        prefetch(offsets, slot_position(get(probes, number), slots))
        low = min(low, get(costs, number))
    for number in range(count):
        at = slot_position(get(probes, number), slots)
        put(sizes, number, min(get(offsets, at + 1) - get(offsets, at), options.prefix))
    store(costs, count, splat(np.float32(np.inf)))
    if _entries_up_to(buffers, count, high) <= options.budget:
        return count
    for _ in range(_BISECTIONS):
        middle = np.float32(0.5) * (low + high)
        is_enough = _entries_up_to(buffers, count, middle) >= options.budget
        low, high = (low, middle) if is_enough else (middle, high)
    kept = 0
    for at in range(0, count, LANES):
        kept = append_values(probes, kept, mask_bits(load16(costs, at) <= high), probes, at)
    return kept
