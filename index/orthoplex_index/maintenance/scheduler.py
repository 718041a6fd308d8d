"""The scheduler: a database's background thread, which runs its collections' maintenance jobs.

It visits each collection that it was asked to watch, until that has no more work to come.
"""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from orthoplex_index.errors import OrthoplexError

logger = logging.getLogger("orthoplex")

_ROUND_SECONDS = 0.05
_NICENESS = 3  # queries come first; much more, and it would sit descheduled holding the GIL
_RETRY_SECONDS = 5.0


class Watched(Protocol):
    """A collection's `Maintenance`, or a catalog, which looks after its closed collections."""

    def step(self, visit_others: Callable[[float], None], most_points: float) -> bool: ...


class Scheduler:
    def __init__(self) -> None:
        # For each collection: its name, for the log, and the time of its next visit.
        self._due: dict[Watched, tuple[str, float]] = {}
        self._changed = threading.Condition()
        self._stopped = False
        self._thread = threading.Thread(
            target=self._work, name="orthoplex-maintenance", daemon=True
        )
        self._thread.start()

    def watch(self, name: str, maintenance: Watched) -> None:
        with self._changed:
            if not self._due:
                self._changed.notify()
            self._due.setdefault(maintenance, (name, 0.0))

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify()
        self._thread.join()

    def _wait(self) -> None:
        with self._changed:
            if not self._stopped:
                self._changed.wait(_ROUND_SECONDS if self._due else None)

    def _work(self) -> None:
        if sys.platform == "linux":  # elsewhere it would apply to the whole process
            with suppress(OSError):
                os.nice(_NICENESS)
        while not self._stopped:
            try:
                self._wait()
                self._visit(math.inf)
            except BaseException:
                logger.exception("a round of maintenance failed")
                time.sleep(_ROUND_SECONDS)

    def _visit(self, most_points: float) -> None:
        """One round. A long job in it calls this again, for the jobs that are much shorter."""
        with self._changed:
            now = time.monotonic()
            ready = [each for each, (_, when) in self._due.items() if when <= now]
        for maintenance in ready:
            with self._changed:
                if (due := self._due.pop(maintenance, None)) is None:
                    continue
            name = due[0]
            try:
                if maintenance.step(self._visit, most_points):
                    self.watch(name, maintenance)
            except BaseException as error:  # a thread would end in silence on SystemExit
                # Searches stay right without maintenance, only slower, so it is safe to carry on.
                expected = isinstance(error, OrthoplexError)
                logger.error("maintenance of %s failed: %s", name, error, exc_info=not expected)
                if isinstance(error, OrthoplexError) and error.code == "folder_removed":
                    continue
                with self._changed:
                    self._due[maintenance] = name, time.monotonic() + _RETRY_SECONDS
