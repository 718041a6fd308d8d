"""The field index, which evaluates filters from one column for each metadata field.

A field gets its column when it is first filtered on, and the column is kept current from then on.
"""

import threading
from collections.abc import Callable

import numpy as np
import orjson

from orthoplex_index.metadata.column import Column
from orthoplex_index.metadata.filters import Combined, Compare, Filter, Not, OneOf, fields_of

_KEPT_COLUMNS = 64
_ROWS_A_STEP = 4096

ReadDocuments = Callable[[int, int], list[tuple[int, bytes]]]  # (row, JSON) in a range of rows


class FieldIndex:
    """The columns of a collection. Rows never change, so each snapshot reads a prefix of them."""

    def __init__(self, read_documents: ReadDocuments) -> None:
        self._read_documents = read_documents
        self._columns: dict[str, Column] = {}  # least recently used first
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in list(self._columns.values()))

    def matching(self, node: Filter, rows: int) -> np.ndarray:
        """(rows,) bool: which rows pass, dead or alive."""
        with self._lock:
            columns = {name: self._columns.pop(name, Column(name)) for name in fields_of(node)}
            self._columns.update(columns)
            for stale in list(self._columns)[:-_KEPT_COLUMNS]:
                del self._columns[stale]
            self._catch_up(list(columns.values()), rows)
            return _evaluate(node, columns, rows)

    def _catch_up(self, columns: list[Column], rows: int) -> None:
        first = min((column.rows_covered for column in columns), default=rows)
        for start in range(first, rows, _ROWS_A_STEP):
            stop = min(start + _ROWS_A_STEP, rows)
            parsed = [(row, orjson.loads(text)) for row, text in self._read_documents(start, stop)]
            for column in columns:
                if column.rows_covered < stop:
                    column.extend(parsed, stop)


def _evaluate(node: Filter, columns: dict[str, Column], rows: int) -> np.ndarray:
    if isinstance(node, Not):
        return ~_evaluate(node.part, columns, rows)
    if isinstance(node, Combined):
        passing = np.full(rows, node.needs_all)
        combine = np.logical_and if node.needs_all else np.logical_or
        for part in node.parts:
            combine(passing, _evaluate(part, columns, rows), out=passing)
        return passing
    column = columns[node.field]
    passing = np.zeros(column.rows_covered, bool)
    if isinstance(node, OneOf):
        passing[column.equal_to_any(node.values)] = True
    elif isinstance(node, Compare):
        passing[column.ordered(node.operator, node.bound)] = True
    else:
        passing[column.existing()] = True
    return passing[:rows]
