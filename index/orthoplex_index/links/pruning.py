"""Pruning: the order in which a point's nearest neighbours deserve a link.

A link adds little if a nearer neighbour has a shorter one to the same point. Counting such detours
needs only the lists, and no distance; the method is CAGRA's (Ootomo and others, 2023).
"""

import numpy as np

from orthoplex_index.simd import (
    LANES,
    get,
    kernel,
    lane_numbers,
    load16,
    local_block,
    lowest_bit,
    mask_bits,
    maximum,
    prefetch,
    put,
)

_DETOUR = 32  # places in the list of nearest neighbours that one detour counts for


@kernel
def order_by_detours(nearest: np.ndarray, start: int, places: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the rows of `nearest` from `start` on, those with the fewest detours first.

    `places` is uint8 by point, and is all zero before and after.
    """
    k, scores, found = nearest.shape[1], local_block(np.int32), local_block(np.int32)
    for number in range(len(out)):
        own, following = nearest[start + number], nearest[min(start + number + 1, len(nearest) - 1)]
        for place in range(k):
            put(places, get(own, place), place)
            put(scores, place, place)
            for at in range(0, k, LANES):
                prefetch(nearest, get(following, place) * k + at)
        for via in range(k - 1):
            first = get(own, via) * k
            for step in range(k):
                put(found, step, get(places, get(nearest, first + step)))
            for at in range(0, k, LANES):
                detours = mask_bits(load16(found, at) > maximum(lane_numbers() + at, via))
                while detours:
                    place = get(found, at + lowest_bit(detours))
                    put(scores, place, get(scores, place) + _DETOUR)
                    detours &= detours - 1
        for place in range(k):
            put(places, get(own, place), 0)
            # Scores differ, as each keeps its own place. Empty slots stay last.
            is_empty = get(own, place) == start + number
            put(scores, place, (get(scores, place) + (is_empty << 16) << 8) + place)
        for place in range(k):
            order = 0
            for other in range(k):
                order += get(scores, other) < get(scores, place)
            out[number, order] = get(own, place)
