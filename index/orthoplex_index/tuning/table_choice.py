"""The choice of the tables' shape, by rule, and of the way to read them, by trial."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from orthoplex_index.schema.settings import IndexSettings
from orthoplex_index.search import costs
from orthoplex_index.search.knn.table_calibration import Strategy
from orthoplex_index.tables.gather import WHOLE_BUCKET
from orthoplex_index.tuning.probe_sweep import ProbeSweep

Option = TypeVar("Option")

TRIAL_RECALL = 0.96
_ENTRIES_A_BUCKET = 10
_MANY_POINTS = 50_000
_PREFIXES = (16, 28, 56, 128, 320, 1024, WHOLE_BUCKET)
_ENTRIES_PER_PROBE = (8, 16, 32, 64, 128, 0)
_LONGEST_ROWS = (0, 256, 1024, 4096, 16384)


@dataclass(frozen=True)
class TableShape:
    tables: int
    polytope_dim: int
    spill: int


def polytope_dim_for(entries: int) -> int:
    return 1 << min(max(round(math.log2(entries / _ENTRIES_A_BUCKET / 4) / 2), 3), 9)


def choose_shape(count: int, width: int, has_links: bool, given: IndexSettings) -> TableShape:
    """Tables that serve alone gain speed from every entry, so memory decides: half a vector's.

    With links they are only the way in, and a few small ones do as well as many.
    """
    if has_links:
        # Beside many short vectors, a second entry in each table is not worth its memory.
        spill = given.spill or (1 if width < costs.FINE_FROM and count >= _MANY_POINTS else 2)
        return TableShape(given.tables or 16, given.polytope_dim or polytope_dim_for(count), spill)
    tables = given.tables or 32
    entries = min(max(width // 2, 128 if count < 1_000_000 else 96), 192)
    spill = given.spill or min(max(round(entries / tables), 1), 8)
    return TableShape(tables, given.polytope_dim or polytope_dim_for(count * spill), spill)


def descend(cost: Callable[[Option], float], options: Sequence[Option], at: int) -> Option:
    """A local minimum, reached from `options[at]` with as few trials as can be."""
    for step in (-1, 1):
        while 0 <= at + step < len(options) and cost(options[at + step]) < 0.98 * cost(options[at]):
            at += step
    return options[at]


def choose_strategy(
    sweep: ProbeSweep, candidate_cost: float, ceiling: float, is_dot: bool
) -> tuple[Strategy, float]:
    """The cheapest way to read the tables, and the candidates that it gives."""
    tried: dict[Strategy, tuple[float, float]] = {}

    def cost(strategy: Strategy) -> float:
        if strategy not in tried:
            best = min([ceiling, *(each for each, _ in tried.values())])
            tried[strategy] = sweep.cost_of(TRIAL_RECALL, strategy, candidate_cost, best)
        return tried[strategy][0]

    longest_rows = min(_LONGEST_ROWS, key=lambda each: cost(Strategy(36, 1, each))) if is_dot else 0
    for collisions in (1, 2):
        # Tight clusters want long prefixes, with nothing good on the way there.
        best = min((Strategy(each, collisions, longest_rows, 32) for each in (56, 1024)), key=cost)
        for field, values in (
            ("prefix", _PREFIXES),
            ("entries_per_probe", _ENTRIES_PER_PROBE),
            ("prefix", _PREFIXES),
        ):
            options = [best._replace(**{field: each}) for each in values]
            best = descend(cost, options, options.index(best))
    best = min(tried, key=cost)
    return best, tried[best][1]
