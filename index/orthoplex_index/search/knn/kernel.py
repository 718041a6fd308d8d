"""The k nearest through the index: project, probe, gather, estimate, shortlist, settle."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.frame import Frame, to_directions
from orthoplex_index.hashing.polytopes import Hash, reduce_and_rotate
from orthoplex_index.hashing.probing import choose_probes, keep_best_probes
from orthoplex_index.points.selection import is_selected
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.schema.space import COSINE, DOT
from orthoplex_index.search.exact.scan import distances_to
from orthoplex_index.search.knn.rerank import Judge, Lists, settle, shortlist
from orthoplex_index.search.scratch import BLOCK, Scratch
from orthoplex_index.simd import (
    count_at_most,
    end_values,
    get,
    inline,
    kernel,
    macro,
    multiply_units,
    put,
    rank_limit,
)
from orthoplex_index.sketches.estimates import Weights, estimate, prepare_query
from orthoplex_index.sketches.records import Sketcher
from orthoplex_index.tables.budget import keep_within_budget
from orthoplex_index.tables.copies import add_copies
from orthoplex_index.tables.fingerprints import expect, fingerprint, twin_of
from orthoplex_index.tables.gather import GatherOptions, gather_rows

# The columns of an outcome. With no row left out, the hits would be about as hard to find as the
# RANK nearest: that is twice the place of the middle one in the full order.
PROBES, CANDIDATES, RERANKED, RANK = range(4)


class Searchable(NamedTuple):
    frame: Frame
    hash: Hash
    sketcher: Sketcher
    fine_sketcher: Sketcher
    records: np.ndarray  # (rows, bytes) uint8
    fine_records: np.ndarray
    segments: np.ndarray  # as `directory` makes it
    twins: np.ndarray


class Effort(NamedTuple):
    threshold: float  # the least score of a probed bucket
    most_probes: int  # 0 leaves the tables out
    reading: GatherOptions
    margin: float
    wary: bool


class Scope(NamedTuple):
    """Which rows may be answers."""

    bitmap: np.ndarray
    is_everything: bool
    scanned: np.ndarray  # int32: selected rows that are candidates without being gathered
    own_rows: np.ndarray  # int32: for each query a row to pass over; empty if there are none


@inline
def project(index: Searchable, queries: np.ndarray, probing: bool, scratch: Scratch) -> None:
    directions, lengths = scratch.directions, scratch.lengths[: len(queries)]
    to_directions(index.frame, queries, True, directions, lengths)
    reduced, rotated, sketched = scratch.projected[0], scratch.projected[1], scratch.projected[2]
    if probing:
        reduce_and_rotate(index.hash, directions, lengths, reduced, scratch.norms, rotated)
    multiply_units(directions, len(queries), index.sketcher.projection, scratch.words, sketched)


@macro
def probe(index: Searchable, rotated: np.ndarray, effort: Effort, scratch: Scratch) -> np.ndarray:
    buffers, threshold = scratch.probing, np.float32(effort.threshold)
    count = choose_probes(index.hash, rotated, threshold, buffers)
    count = keep_best_probes(buffers, count, effort.most_probes)
    count = keep_within_budget(index.segments, buffers, count, effort.reading, threshold)
    return buffers.probes[:count]


@inline
def apply_scope(scope: Scope, query: int, gathered: int, scratch: Scratch) -> tuple[int, int]:
    """Move the rows that may not be answers to the second list, and add the scanned ones."""
    rows, left_out = scratch.rows[0], scratch.rows[1]
    kept = gathered
    if not scope.is_everything:
        kept = 0
        for number in range(gathered):
            row = get(rows, number)
            put(rows, kept, row)
            put(left_out, number - kept, row)
            kept += is_selected(scope.bitmap, row)
    for number in range(len(scope.scanned)):
        put(rows, kept + number, get(scope.scanned, number))
    count = kept + len(scope.scanned)
    for number in range(count if len(scope.own_rows) else 0):
        if get(rows, number) == scope.own_rows[query]:
            count -= 1
            rows[number] = rows[count]
            break
    return count, gathered - kept


@inline
def allowed_twin(index: Searchable, scope: Scope, query: int, key: int) -> int:
    row = twin_of(index.twins, key)
    if not 0 <= row < 8 * len(scope.bitmap) or not is_selected(scope.bitmap, row):
        return -1
    return -1 if len(scope.own_rows) and scope.own_rows[query] == row else row


@inline
def weigh(
    index: Searchable, query: np.ndarray, slot: int, scratch: Scratch
) -> tuple[Weights, Judge]:
    """Quantize the query in `slot` of the block, and say what its estimates mean."""
    none = Weights(np.float32(0), np.float32(0), np.float32(0))
    if not index.sketcher.lines:
        return none, Judge(1.0, 0.0, 0.0, 0.0, none)
    metric, scale, length = index.frame.metric, index.frame.scale, np.float64(scratch.lengths[slot])
    gain, spare, fine = -1.0 if metric == DOT else -2 * length, scratch.projected[0, 0], none
    weights = prepare_query(
        index.sketcher, scratch.projected[2, slot], gain, spare, scratch.codes[0]
    )
    if index.fine_sketcher.lines:
        fine = prepare_query(
            index.fine_sketcher, scratch.directions[slot], gain, spare, scratch.codes[1]
        )
    if metric == DOT:
        per_unit = 1 / max(np.sqrt(dot_product(query, query)) * scale, 1e-150)
        origin = dot_product(query, index.frame.centre) * per_unit
        return weights, Judge(per_unit, 0.0, origin, -gain, fine)
    # Estimates leave out the query's own squared length, which is the same for every row.
    if metric == COSINE:
        return weights, Judge(2 / scale**2, 0.0, -length * length, -gain, fine)
    return weights, Judge(0.0, 1 / scale**2, -length * length, -gain, fine)


@kernel
def estimate_rows(
    index: Searchable,
    vectors: Vectors,
    query: np.ndarray,
    codes: np.ndarray,
    weights: Weights,
    into: Lists,
) -> None:
    if index.sketcher.lines:
        estimate(index.sketcher.bits, index.records, into.rows, codes, weights, into.values)
    else:
        distances_to(vectors, into.rows, query, into.values)
    end_values(into.values, len(into.rows))


@inline
def rerank(
    index: Searchable,
    vectors: Vectors,
    query: np.ndarray,
    judge: Judge,
    candidates: Lists,
    twin: int,
    effort: Effort,
    scratch: Scratch,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> int:
    fine, positions = index.fine_records, scratch.rows[2]
    judged = Lists(scratch.rows[1], scratch.values[1])
    count, kth = shortlist(
        vectors, index.records, fine, query, scratch.codes[1], judge, candidates,
        len(nearest), effort.margin, effort.wary, positions, judged,
    )  # fmt: skip
    judged = Lists(judged.rows[:count], judged.values)
    settle(vectors, fine, query, judge, judged, kth, twin, positions, distances, nearest)
    return count


@kernel
def search(
    index: Searchable,
    vectors: Vectors,
    scope: Scope,
    effort: Effort,
    scratch: Scratch,
    queries: np.ndarray,
    distances: np.ndarray,
    nearest: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Fill a row of the last three for each query. Fewer than k candidates leave rows of -1."""
    k, rows = nearest.shape[1], scratch.rows[0]
    for number in range(len(queries)):
        query, outcome, slot = queries[number], outcomes[number], number % BLOCK
        key = fingerprint(query, vectors.width)
        expect(index.twins, key)
        if slot == 0:
            project(index, queries[number : number + BLOCK], effort.most_probes > 0, scratch)

        outcome[PROBES] = gathered = 0
        if effort.most_probes:
            probes = probe(index, scratch.projected[1, slot], effort, scratch)
            outcome[PROBES] = len(probes)
            gathered, _ = gather_rows(
                index.segments, probes, effort.reading, scratch.gathering, rows
            )
            gathered = add_copies(
                index.segments, effort.reading, scratch.gathering, scope.bitmap, k, rows, gathered
            )
        count, left_out = apply_scope(scope, number, gathered, scratch)
        outcome[CANDIDATES] = count

        weights, judge = weigh(index, query, slot, scratch)
        candidates = Lists(rows[:count], scratch.values[0])
        others = Lists(scratch.rows[1, :left_out], scratch.values[1])
        estimate_rows(index, vectors, query, scratch.codes[0], weights, candidates)
        estimate_rows(index, vectors, query, scratch.codes[0], weights, others)
        outcome[RANK] = k
        if left_out:
            middle = rank_limit(candidates.values, count, (k + 1) // 2, 0)
            outcome[RANK] += k * count_at_most(others.values, left_out, middle) // ((k + 1) // 2)

        outcome[RERANKED] = rerank(
            index, vectors, query, judge, candidates, allowed_twin(index, scope, number, key),
            effort, scratch, distances[number], nearest[number],
        )  # fmt: skip
