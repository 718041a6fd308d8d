"""The walk: a search that enters by the hash tables and then follows links, in rounds.

A round expands the best candidates that have not been expanded yet, which are the frontier: their
links become candidates too. A long walk now and then probes more buckets instead, as some
neighbours may lie where no link leads. Rows that are deleted or filtered out are walked through.
"""

from typing import NamedTuple

import numpy as np

from orthoplex_index.hashing.probing import choose_probes, keep_best_probes
from orthoplex_index.search.knn.estimation import Query, estimate_rows
from orthoplex_index.search.knn.inputs import Search
from orthoplex_index.search.scratch import Scratch
from orthoplex_index.simd import (
    INFINITY,
    LANES,
    get,
    inline,
    kernel,
    limit_near_rank,
    load16,
    positions_at_most,
    prefetch,
    put,
    store,
)
from orthoplex_index.tables.gather import GatherOptions, gather_links, gather_rows

_GROWTH = 0.35  # of the rows expanded so far, which a round adds


class Progress(NamedTuple):
    """How far a walk has come."""

    candidates: int  # listed in the scratch, with their estimates
    expanded: int
    probes: int
    stage: int  # how many times the tables have been probed
    chosen: int  # the candidates to expand next, whose places are in `scratch.positions`
    frontier: float  # the estimate of the best of those


@inline
def not_started() -> Progress:
    return Progress(0, 0, 0, 0, 0, 0.0)


@inline
def is_exhausted(search: Search, progress: Progress) -> bool:
    return progress.chosen == 0 and progress.stage == len(search.effort.walk.stages)


@inline
def _probe_tables(search: Search, scratch: Scratch, query: Query, at: Progress) -> tuple[int, int]:
    index, stage, buffers = search.arrays, search.effort.walk.stages[at.stage], scratch.probing
    probes = choose_probes(index.hash, scratch.rotated[query.slot], stage.threshold, buffers)
    probes = keep_best_probes(buffers, probes, stage.probes)
    options, out = GatherOptions(stage.prefix, 1, stage.longest_rows, 0), scratch.candidates.rows
    added, _ = gather_rows(
        index.segments, buffers.probes[:probes], options, scratch.gathering, out[at.candidates :]
    )
    return at.candidates + added, probes


@inline
def _expand(search: Search, scratch: Scratch, at: Progress) -> int:
    rows, chosen, frontier = scratch.candidates.rows, scratch.positions, scratch.frontier
    for number in range(at.chosen):
        put(frontier, get(chosen, number), INFINITY)
        put(chosen, number, get(rows, get(chosen, number)))
    out = rows[at.candidates :]
    return at.candidates + gather_links(
        search.arrays.links, chosen[: at.chosen], scratch.gathering, out
    )


@inline
def _choose_next(search: Search, scratch: Scratch, count: int, wanted: int) -> tuple[int, float]:
    rows, frontier, chosen = scratch.candidates.rows, scratch.frontier, scratch.positions
    links, best = search.arrays.links, INFINITY
    limit = limit_near_rank(frontier, count, wanted)
    found = min(positions_at_most(frontier, count, limit, chosen), 2 * wanted)  # they may tie
    for number in range(found):
        place = get(chosen, number)
        best = min(best, get(frontier, place))
        for at in range(0, links.shape[1], LANES):
            prefetch(links, get(rows, place) * links.shape[1] + at)
    return found, np.float64(best)


@kernel
def advance(search: Search, scratch: Scratch, query: Query, at: Progress) -> Progress:
    """One round. Before the first, the caller resets the scratch's counters."""
    stages, (_, expanded, probes, stage, _, _) = search.effort.walk.stages, at
    if stage < len(stages) and (expanded >= stages[stage].after or not at.chosen):
        count, probes = _probe_tables(search, scratch, query, at)
        stage += 1
    else:
        count = _expand(search, scratch, at)
        expanded += at.chosen
    estimate_rows(search, scratch, query, at.candidates, count)
    estimates, frontier = scratch.candidates.values, scratch.frontier
    for first in range(at.candidates, count, LANES):
        store(frontier, first, load16(estimates, first))
    store(frontier, count, load16(estimates, count))
    wanted = max(search.effort.walk.least_expanded, int(_GROWTH * expanded))
    chosen, best = _choose_next(search, scratch, count, wanted)
    return Progress(count, expanded, probes, stage, chosen, best)
