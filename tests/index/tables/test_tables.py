from collections import Counter

import numpy as np
import pytest

from orthoplex_index.hashing.placement import RANK_BITS
from orthoplex_index.hashing.probing import BUCKET_BITS, probe_buffers
from orthoplex_index.tables.budget import keep_within_budget
from orthoplex_index.tables.gather import (
    WHOLE_BUCKET,
    GatherOptions,
    gather_buffers,
    gather_rows,
    reset_counters,
)
from orthoplex_index.tables.segment import (
    Segment,
    empty_tables,
    segment_handles,
    slot_of,
    sort_tables,
)

TABLES, BUCKETS = 3, 256


def segment_and_lists(rng, start, stop, spill=2):
    """A segment, and the rows that each of its slots should hold."""
    rows = np.arange(start, stop, dtype=np.int32)
    buckets = np.minimum(rng.geometric(0.05, (TABLES, len(rows), spill)), BUCKETS) - 1
    ranks = rng.integers(50, size=buckets.shape)
    offsets, entries = empty_tables(TABLES, BUCKETS, len(rows) * spill)
    sort_tables((buckets << RANK_BITS | ranks).astype(np.uint32), rows, offsets, entries)
    lists = {}
    for table, point, choice in sorted(np.ndindex(buckets.shape), key=ranks.__getitem__):
        slot = slot_of.py_func(buckets[table, point, choice], offsets.shape[1] - 1)
        lists.setdefault((table, slot), []).append(rows[point])
    no_copies = rows[:0], np.zeros(1, np.int32), rows[:0]
    return Segment(start, stop, offsets, entries, rows[:5].copy(), *no_copies), lists


def test_a_slot_holds_its_rows_best_first(rng):
    segment, lists = segment_and_lists(rng, 10, 900)
    for table, slot in np.ndindex(TABLES, BUCKETS):
        start, stop = segment.offsets[table, slot : slot + 2]
        assert segment.entries[table, start:stop].tolist() == lists.get((table, slot), [])


@pytest.mark.parametrize(
    "options", [GatherOptions(7, 1, 0), GatherOptions(40, 2, 3), GatherOptions(WHOLE_BUCKET, 2, 0)]
)
def test_gather_lists_each_row_that_collides_enough_once(rng, options):
    parts = [segment_and_lists(rng, 0, 14000), segment_and_lists(rng, 14000, 14020)]
    segments = segment_handles([segment for segment, _ in parts])
    buffers, out = gather_buffers(14020), np.empty(14020 + 16, np.int32)
    for query in range(80):  # enough for the counters to wrap around
        chosen = rng.permutation(TABLES * BUCKETS)[: 760 if query == 3 else query % 30]
        tables, buckets = np.divmod(chosen, BUCKETS)
        collisions, longest = Counter(), set()
        for segment, lists in parts:
            longest |= set(segment.longest_rows[: options.longest_rows])
            for key in zip(
                tables, slot_of.py_func(buckets, segment.offsets.shape[1] - 1), strict=True
            ):
                collisions.update(lists.get(key, [])[: options.prefix])
        probes = (tables << BUCKET_BITS | buckets).astype(np.int32)
        reset_counters(buffers)
        count, read = gather_rows(segments, probes, options, buffers, out)
        enough = {row for row, count_of in collisions.items() if count_of >= options.collisions}
        assert sorted(out[:count]) == sorted(enough | longest)
        assert read == collisions.total()


@pytest.mark.parametrize("budget", [0, 1, 60, 300, 10**6])
@pytest.mark.parametrize("count", [0, 1, 16, 75])
def test_a_budget_keeps_the_best_probes_that_fill_it(rng, budget, count):
    segment, lists = segment_and_lists(rng, 0, 900)
    tables, buckets = np.divmod(rng.permutation(TABLES * 40)[:count], 40)
    probes, scores = tables << BUCKET_BITS | buckets, 4 + rng.permutation(count) / 50
    buffers = probe_buffers()
    buffers.probes[:count], buffers.costs[:count], buffers.sizes[:] = probes, -scores, 7
    options = GatherOptions(prefix=30, collisions=1, longest_rows=0, budget=budget)
    kept = keep_within_budget(segment_handles([segment]), buffers, count, options, np.float32(4))
    expected, entries = set(), 0
    for at in np.argsort(-scores):
        if entries < (budget or np.inf):
            expected.add(probes[at])
            entries += len(lists.get((tables[at], slot_of.py_func(buckets[at], BUCKETS)), [])[:30])
    assert sorted(buffers.probes[:kept]) == sorted(expected)
