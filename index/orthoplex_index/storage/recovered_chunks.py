"""Salvage of the chunks of vectors and labels that no surviving leaf page points to."""

from collections import Counter, defaultdict

import numpy as np

from orthoplex_index.storage.pages import HEADER
from orthoplex_index.storage.recovery import Recovery, Value
from orthoplex_index.storage.rows import ALIGNMENT, BLOCK_BYTES, block_shift
from orthoplex_index.storage.store import CHECKSUM_BYTES, has_valid_checksum, row_key

_EARLY_RUNS = 64  # of overflow pages, in which the first block is looked for at every width


def label_count(labels: bytes) -> int:
    """The number of rows for which serials, id lengths and ids add up, or 0."""
    words = np.frombuffer(labels, "<u8", len(labels) // 11)
    serials = int(np.argmax(np.append(words >> 48 > 0, True)))
    for count in range(serials, max(0, serials - 4), -1):  # short ids can look like one more
        lengths = np.frombuffer(labels, "<u2", count, 8 * count)
        if lengths.all() and 10 * count + int(lengths.sum()) == len(labels):
            return count
    return 0


def _is_aligned(recovery: Recovery, offset: int) -> bool:
    return recovery.file.read(offset, len(ALIGNMENT)) == ALIGNMENT


def _chunk_at(
    recovery: Recovery, table: str, offset: int, count: int, width: int, firsts: list[int]
) -> Value | None:
    """The chunk of `count` rows in a run of overflow pages. Its key is the seed of its checksum."""
    file = recovery.file
    room = file.overflow_pages(offset // file.page_size) * file.page_size - HEADER.size
    if room < 10 * count * (table == "labels") or _is_aligned(recovery, offset) != (
        table == "vectors"
    ):
        return None
    size = len(ALIGNMENT) + 4 * width * count
    if table == "labels":
        size = 10 * count + int(
            np.frombuffer(file.read(offset + 8 * count, 2 * count), "<u2").sum()
        )
    if not room - file.page_size < size + CHECKSUM_BYTES <= room:
        return None
    checksummed = memoryview(file.read(offset, size + CHECKSUM_BYTES))
    key = next((key for key in map(row_key, firsts) if has_valid_checksum(key, checksummed)), None)
    return None if key is None else Value(key, offset, size, recovery.unclaimed[offset])


def claim_overflow(recovery: Recovery, width: int, rows: int | None) -> None:
    """Add to the tables any whole block, and any chunk that the other table has a partner for."""
    tables, block_rows = recovery.tables, 1 << block_shift(width)
    found = {
        "vectors": {
            (each.number, (each.size - len(ALIGNMENT)) // (4 * width)) for each in tables["vectors"]
        },
        "labels": {(each.number, label_count(recovery.read(each))) for each in tables["labels"]},
    }
    if rows is None:  # twice what the file can hold, as its end may be gone
        rows = recovery.file.page_count * recovery.file.page_size // (2 * width)
    blocks = {(first, block_rows) for first in range(0, rows - block_rows + 1, block_rows)}
    for table, has in found.items():
        wanted = defaultdict(list)  # first rows, by count
        for first, count in sorted(blocks.union(*found.values()) - has):
            if recovery.is_in_gap(table, first):
                wanted[count].append(first)
        for offset in recovery.unclaimed:
            for count, firsts in wanted.items():
                if firsts and (chunk := _chunk_at(recovery, table, offset, count, width, firsts)):
                    tables[table].append(chunk)
                    firsts.remove(chunk.number)


def inferred_width(recovery: Recovery) -> int | None:
    """For a file without settings: the size of a chunk's vectors, over the count of its labels."""
    sizes, counts = defaultdict(set), defaultdict(set)
    for value in (*recovery.tables["vectors"], *recovery.tables["labels"], *recovery.orphans):
        if _is_aligned(recovery, value.offset):
            sizes[value.key].add(value.size - len(ALIGNMENT))
        elif count := label_count(recovery.read(value)):
            counts[value.key].add(count)
    if width := _width_of_first_block(recovery, sizes[row_key(0)], counts[row_key(0)]):
        return width
    pairs = [
        (*sizes[key], *counts[key]) for key in counts if len(sizes[key]) == len(counts[key]) == 1
    ]
    widths = Counter(size // (4 * count) for size, count in pairs if size % (4 * count) == 0)
    return widths.most_common(1)[0][0] if widths else None


def _width_of_first_block(recovery: Recovery, sizes: set[int], counts: set[int]) -> int | None:
    early = list(recovery.unclaimed)[:_EARLY_RUNS]

    def is_unclaimed(table: str, count: int, width: int) -> bool:
        return any(_chunk_at(recovery, table, at, count, width, [0]) for at in early)

    for shift in reversed(range(block_shift(1) + 1)):
        if (count := 1 << shift) in counts or is_unclaimed("labels", count, 0):
            narrowest = BLOCK_BYTES // (4 * count)
            for width in range(narrowest, 2 * narrowest):
                if 4 * width * count in sizes or is_unclaimed("vectors", count, width):
                    return width
    return None
