"""The field index: a column for each metadata field that filters have used.

A field gets its column when it is first filtered on. Long columns are saved for a restart.
"""

import threading
import time
from collections.abc import Collection, Iterable
from typing import Any, Protocol

import orjson

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.metadata.column import Column
from orthoplex_index.metadata.runs import Run, ordinals_of, run_of

_KEPT_COLUMNS = 64
_ROWS_A_STEP = 4096
_UNSAVED_ROWS = 16_384  # that a restart may have to read again


class ColumnSource(Protocol):
    """Where the documents are read, and the columns saved."""

    def documents(self, start: int, stop: int) -> list[tuple[int, bytes]]: ...

    def saved_fields(self) -> dict[str, int]:
        """With the rows that each one's runs cover."""

    def load(self, field: str) -> list[Run]: ...

    def save(self, field: str, runs: Iterable[Run]) -> None:
        """With no runs, it forgets the field. A failure only costs time, and is not raised."""


class FieldIndex:
    """Rows never change, so all snapshots share it. A reader of a current column takes no lock."""

    def __init__(self, source: ColumnSource) -> None:
        self._source = source
        self._columns: dict[str, Column] = {}
        self._saved = source.saved_fields()
        self._last_used = dict.fromkeys(self._saved, 0.0)  # on the monotonic clock
        self._last_write = 0.0
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in list(self._columns.values()))

    @property
    def names(self) -> list[str]:
        return list(self._last_used)

    def columns(self, names: Collection[str], rows: int) -> dict[str, Column]:
        """Columns that cover at least that many rows."""
        found, now = {}, time.monotonic()
        for name in names:
            self._last_used[name] = now
            if (column := self._columns.get(name)) is None or column.stop < rows:
                with self._lock:
                    return self._catch_up(names, rows, Executor())
            found[name] = column
        return found

    def notice_write(self, start: int, documents: list[bytes | None]) -> None:
        """Extend the columns used since the last write, as the next query may want them too."""
        since, self._last_write = self._last_write, time.monotonic()
        if not self._columns or len(documents) > _ROWS_A_STEP:
            return
        if self._lock.acquire(blocking=False):
            try:
                in_use = {
                    name: column
                    for name, column in self._columns.items()
                    if self._last_used.get(name, 0) > since and column.stop == start
                }
                numbered = ((row, text) for row, text in enumerate(documents, start) if text)
                self._extend(in_use, start + len(documents), numbered if in_use else ())
            finally:
                self._lock.release()

    def keep_up(self, names: Iterable[str], rows: int, executor: Executor) -> None:
        """For the background: update and save the columns whose saved runs are far behind."""
        if behind := [each for each in names if rows - self._saved.get(each, 0) >= _UNSAVED_ROWS]:
            with self._lock:
                self._catch_up(behind, rows, executor)

    def _catch_up(self, names: Collection[str], rows: int, executor: Executor) -> dict[str, Column]:
        columns = {name: self._columns.get(name) or self._loaded(name) for name in names}
        for start in range(min(each.stop for each in columns.values()), rows, _ROWS_A_STEP):
            executor.check()
            stop = min(start + _ROWS_A_STEP, rows)
            self._extend(columns, stop, self._source.documents(start, stop))
        for name, column in columns.items():
            self._columns[name] = column
            self._last_used.setdefault(name, time.monotonic())
            if column.stop - self._saved.get(name, 0) >= _UNSAVED_ROWS:
                self._source.save(name, column.runs)
                self._saved[name] = column.stop
        by_age = sorted(self._last_used.copy().items(), key=lambda each: each[1])
        for name, _ in by_age[:-_KEPT_COLUMNS]:
            self._columns.pop(name, None)
            del self._last_used[name]
            if self._saved.pop(name, None):
                self._source.save(name, ())
        return columns

    def _loaded(self, name: str) -> Column:
        runs = self._source.load(name) if name in self._saved else []
        if not runs:
            self._saved.pop(name, None)
        return Column(tuple(runs), tuple(map(ordinals_of, runs)))

    def _extend(
        self, columns: dict[str, Column], stop: int, texts: Iterable[tuple[int, bytes]]
    ) -> None:
        parsed: list[tuple[int, Any]] = [(row, orjson.loads(text)) for row, text in texts]
        for name, column in columns.items():
            if column.stop < stop:
                run = run_of(name, range(column.stop, stop), parsed)
                self._columns[name] = columns[name] = column.extended(run)
