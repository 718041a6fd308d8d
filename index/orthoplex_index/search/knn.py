"""The k nearest through the index: project, probe, gather, estimate, rerank."""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.frame import Frame, to_directions
from orthoplex_index.hashing.polytopes import Hash, reduce_and_rotate
from orthoplex_index.hashing.probing import choose_probes, keep_best_probes
from orthoplex_index.points.selection import is_selected
from orthoplex_index.points.vectors import Vectors, dot_product
from orthoplex_index.search.exact import distances_to
from orthoplex_index.search.rerank import Units, first_round, rerank
from orthoplex_index.search.scratch import BLOCK, Scratch
from orthoplex_index.simd import (
    count_at_most,
    end_values,
    get,
    inline,
    kernel,
    macro,
    multiply,
    put,
    rank_limit,
)
from orthoplex_index.sketches.estimates import Weights, estimate, prepare_query
from orthoplex_index.sketches.records import TAIL_WEIGHT, Sketcher
from orthoplex_index.space import COSINE, DOT
from orthoplex_index.tables.gather import Reading, gather_rows

# The columns of an outcome. RANK is about where the k-th hit would stand if no row were left out.
PROBES, CANDIDATES, RERANKED, RANK = range(4)


class Searchable(NamedTuple):
    frame: Frame
    hash: Hash
    sketcher: Sketcher
    records: np.ndarray  # (rows, bytes) uint8
    segments: np.ndarray  # as `directory` makes it


class Effort(NamedTuple):
    threshold: float  # the least score of a probed bucket
    most_probes: int  # 0 leaves the tables out
    reading: Reading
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
    multiply(directions, len(queries), index.sketcher.projection, sketched)


@macro
def probe(hash: Hash, rotated: np.ndarray, effort: Effort, scratch: Scratch) -> np.ndarray:
    count = choose_probes(hash, rotated, np.float32(effort.threshold), scratch.probing)
    return scratch.probing.probes[: keep_best_probes(scratch.probing, count, effort.most_probes)]


@inline
def apply_scope(
    scope: Scope, query: int, gathered: int, rows: np.ndarray, left_out: np.ndarray
) -> tuple[int, int]:
    """Move the rows that may not be answers to `left_out`, and add the scanned ones."""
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
def weigh(
    index: Searchable, query: np.ndarray, slot: int, scratch: Scratch
) -> tuple[Weights, Units]:
    """Ready the query in `slot` of the block for `estimate`, and say what an estimate means."""
    if not index.sketcher.lines:
        return Weights(np.float32(0), np.float32(0)), Units(1.0, 0.0, 0.0)
    metric = index.frame.metric
    length, scale = np.float64(scratch.lengths[slot]), index.frame.scale
    gain = -1.0 if metric == DOT else -2 * length
    spare = scratch.projected[0, 0]
    weights, kept = prepare_query(
        index.sketcher, scratch.projected[2, slot], gain, spare, scratch.query_codes
    )
    if metric == DOT:
        per_unit = 1 / max(np.sqrt(dot_product(query, query)) * scale, 1e-150)
        return weights, Units(per_unit, 0.0, dot_product(query, index.frame.centre) * per_unit)
    own_term = length * length * (kept + TAIL_WEIGHT * (1 - kept))
    if metric == COSINE:
        return weights, Units(2 / scale**2, 0.0, -own_term)
    return weights, Units(0.0, 1 / scale**2, -own_term)


@kernel
def estimate_rows(
    index: Searchable,
    vectors: Vectors,
    query: np.ndarray,
    codes: np.ndarray,
    weights: Weights,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    if index.sketcher.lines:
        estimate(index.sketcher.bits, index.records, rows, codes, weights, out)
    else:
        distances_to(vectors, rows, query, out)
    end_values(out, len(rows))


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
    k, codes = nearest.shape[1], scratch.query_codes
    rows, spare_rows = scratch.rows[0], scratch.rows[1]
    estimates, spare_estimates = scratch.estimates[0], scratch.estimates[1]
    for number in range(len(queries)):
        query, outcome, slot = queries[number], outcomes[number], number % BLOCK
        if slot == 0:
            block = queries[number : number + BLOCK]
            project(index, block, effort.most_probes > 0, scratch)

        outcome[PROBES] = gathered = 0
        if effort.most_probes:
            probes = probe(index.hash, scratch.projected[1, slot], effort, scratch)
            outcome[PROBES] = len(probes)
            gathered, _ = gather_rows(
                index.segments, probes, effort.reading, scratch.gathering, rows
            )
        count, left_out = apply_scope(scope, number, gathered, rows, spare_rows)
        outcome[CANDIDATES] = count

        weights, units = weigh(index, query, slot, scratch)
        estimate_rows(index, vectors, query, codes, weights, rows[:count], estimates)
        limit = rank_limit(estimates, count, first_round(k), 2 + k // 8)
        estimate_rows(index, vectors, query, codes, weights, spare_rows[:left_out], spare_estimates)
        outcome[RANK] = k + k * count_at_most(spare_estimates, left_out, limit) // first_round(k)

        outcome[RERANKED] = rerank(
            vectors,
            query,
            units,
            rows[:count],
            estimates,
            limit,
            effort.margin,
            effort.wary,
            spare_rows,
            distances[number],
            nearest[number],
        )
