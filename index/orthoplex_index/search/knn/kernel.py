"""The k-NN kernel. `search_batch`, at the end, takes the steps that ARCHITECTURE.md lists."""

import numpy as np

from orthoplex_index.hashing.frame import to_directions
from orthoplex_index.hashing.polytopes import reduce_and_rotate
from orthoplex_index.hashing.probing import choose_probes, keep_best_probes
from orthoplex_index.points.selection import is_selected
from orthoplex_index.search.knn.estimation import Query, estimate_rows, quantize_query
from orthoplex_index.search.knn.inputs import Batch, Search
from orthoplex_index.search.knn.rerank import choose_finalists, rank_exactly, shortlist
from orthoplex_index.search.scratch import BLOCK, Scratch
from orthoplex_index.simd import count_at_most, get, inline, kernel, multiply_units, put, rank_limit
from orthoplex_index.tables.budget import keep_within_budget
from orthoplex_index.tables.copies import add_copies
from orthoplex_index.tables.fingerprints import fingerprint, prefetch_fingerprint, row_with
from orthoplex_index.tables.gather import gather_rows


@inline
def project(search: Search, scratch: Scratch, queries: np.ndarray) -> None:
    """Centre a block of queries, and project them for the hash and for the sketches."""
    index, directions, lengths = search.index, scratch.directions, scratch.lengths[: len(queries)]
    to_directions(index.frame, queries, True, directions, lengths)
    if search.effort.most_probes:
        reduced, norms = scratch.reduced, scratch.reduced_norms
        reduce_and_rotate(index.hash, directions, lengths, reduced, norms, scratch.rotated)
    projection = index.sketcher.projection
    multiply_units(directions, len(queries), projection, scratch.words, scratch.sketched)


@inline
def probe(search: Search, scratch: Scratch, slot: int) -> int:
    """List the buckets to read for row `slot` of the block, and count them."""
    index, effort, buffers = search.index, search.effort, scratch.probing
    if not effort.most_probes:
        return 0
    threshold = np.float32(effort.threshold)
    count = choose_probes(index.hash, scratch.rotated[slot], threshold, buffers)
    count = keep_best_probes(buffers, count, effort.most_probes)
    return keep_within_budget(index.segments, buffers, count, effort.gathering, threshold)


@inline
def gather(search: Search, scratch: Scratch, probes: int) -> int:
    """List the rows of the probed buckets as candidates, and count them."""
    if not search.effort.most_probes:
        return 0
    segments, options, buffers = search.index.segments, search.effort.gathering, scratch.gathering
    rows = scratch.candidates.rows
    count, _ = gather_rows(segments, scratch.probing.probes[:probes], options, buffers, rows)
    return add_copies(segments, options, buffers, search.scope.bitmap, search.k, rows, count)


@inline
def apply_scope(search: Search, scratch: Scratch, gathered: int, own_row: int) -> tuple[int, int]:
    """Exclude the rows that may not be answers, and add the scanned ones. Count both lists."""
    scope, rows, excluded = search.scope, scratch.candidates.rows, scratch.excluded.rows
    kept = gathered
    if not scope.is_everything:
        kept = 0
        for number in range(gathered):
            row = get(rows, number)
            put(rows, kept, row)
            put(excluded, number - kept, row)
            kept += is_selected(scope.bitmap, row)
    for number in range(len(scope.scanned)):
        put(rows, kept + number, get(scope.scanned, number))
    count = kept + len(scope.scanned)
    for number in range(count if own_row >= 0 else 0):
        if get(rows, number) == own_row:
            count -= 1
            rows[number] = rows[count]
            break
    return count, gathered - kept


@inline
def observed_rank(search: Search, scratch: Scratch, query: Query, count: int, excluded: int) -> int:
    """How far down the order of all rows the hits stand, because nearer rows are excluded."""
    if not excluded:
        return search.k
    estimate_rows(search, scratch, query, scratch.excluded, excluded)
    half = (search.k + 1) // 2
    middle = rank_limit(scratch.candidates.values, count, half, 0)
    return search.k + search.k * count_at_most(scratch.excluded.values, excluded, middle) // half


@inline
def stored_copy(search: Search, key: int, own_row: int) -> int:
    """The row that has the query's fingerprint and may be an answer, or -1."""
    row, bitmap = row_with(search.index.fingerprints, key), search.scope.bitmap
    is_allowed = 0 <= row < 8 * len(bitmap) and is_selected(bitmap, row) and row != own_row
    return row if is_allowed else -1


@kernel
def search_batch(search: Search, scratch: Scratch, batch: Batch) -> None:
    for number in range(len(batch.queries)):
        vector, stats, slot = batch.queries[number], batch.stats[number], number % BLOCK
        own_row = batch.own_rows[number] if len(batch.own_rows) else -1
        key = fingerprint(vector, search.vectors.width)
        prefetch_fingerprint(search.index.fingerprints, key)

        if slot == 0:
            project(search, scratch, batch.queries[number : number + BLOCK])
        stats.probes = probe(search, scratch, slot)
        gathered = gather(search, scratch, stats.probes)
        stats.candidates, excluded = apply_scope(search, scratch, gathered, own_row)

        query = Query(vector, quantize_query(search, scratch, vector, slot))
        estimate_rows(search, scratch, query, scratch.candidates, stats.candidates)
        stats.rank = observed_rank(search, scratch, query, stats.candidates, excluded)
        stats.rescored, kth = shortlist(search, scratch, query, stats.candidates)

        count = choose_finalists(search, scratch, query, stats.rescored, kth)
        finalists, copy = scratch.positions, stored_copy(search, key, own_row)
        if copy >= 0 and copy not in finalists[:count]:
            finalists[count], count = copy, count + 1
        rank_exactly(search, vector, finalists[:count], batch.distances[number], batch.rows[number])
