"""The k nearest so far, as a max-heap in two arrays. Of two equal distances the lower row wins."""

import numpy as np

from orthoplex_index.simd import LANES, as_int, count_bits, get, inline, kernel, load16, mask_bits


@inline
def _farther(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return distance > other_distance or (distance == other_distance and row > other_row)


@kernel
def replace_farthest(
    distances: np.ndarray, rows: np.ndarray, size: int, distance: float, row: int
) -> None:
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _farther(
            distances[child + 1], rows[child + 1], distances[child], rows[child]
        ):
            child += 1
        if not _farther(distances[child], rows[child], distance, row):
            break
        distances[at], rows[at] = distances[child], rows[child]
        at = child
    distances[at], rows[at] = distance, row


@inline
def clear(distances: np.ndarray, rows: np.ndarray) -> None:
    for at in range(len(rows)):
        distances[at], rows[at] = np.inf, -1


@inline
def offer(distances: np.ndarray, rows: np.ndarray, distance: float, row: int) -> None:
    if _farther(distances[0], rows[0], distance, row):
        replace_farthest(distances, rows, len(rows), distance, as_int(row))


@kernel
def sort(distances: np.ndarray, rows: np.ndarray) -> None:
    """Turn the heap into a list, nearest first. Places never filled come last."""
    for size in range(len(rows) - 1, 0, -1):
        distance, row = distances[size], rows[size]
        distances[size], rows[size] = distances[0], rows[0]
        replace_farthest(distances, rows, size, distance, as_int(row))


@inline
def fill_sorted(
    distances: np.ndarray, rows: np.ndarray, all_distances: np.ndarray, all_rows: np.ndarray
) -> None:
    """What offering a few distinct rows and sorting gives, with no branch to mispredict.

    A row's place is the number of nearer ones. Both lists are read up to a vector past their ends.
    """
    count = len(all_rows)
    for number in range(count):
        distance, row, place = get(all_distances, number), get(all_rows, number), 0
        for at in range(0, count, LANES):
            others = load16(all_distances, at)
            ties = mask_bits(others == distance) & mask_bits(load16(all_rows, at) < row)
            listed = (1 << min(count - at, LANES)) - 1
            place += count_bits((mask_bits(others < distance) | ties) & listed)
        if place < len(rows):
            distances[place], rows[place] = distance, row
