"""An executor whose long job pauses now and then, so that its thread can do short ones."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from orthoplex_index.concurrency.executor import Executor

_PAUSE_INTERVAL = 0.05  # seconds


class PausingExecutor(Executor):
    """Between the pieces of its job, its own thread does other work, for up to half the time."""

    def __init__(
        self, pool: ThreadPoolExecutor, threads: int, other_work: Callable[[], None]
    ) -> None:
        super().__init__(pool, threads)
        self._other_work, self._thread = other_work, threading.get_ident()
        self._next_pause = time.monotonic() + _PAUSE_INTERVAL

    def check(self) -> None:
        super().check()
        if (
            threading.get_ident() == self._thread
            and (paused := time.monotonic()) > self._next_pause
        ):
            self._next_pause = math.inf  # the other work may use this executor too
            try:
                self._other_work()
            finally:
                now = time.monotonic()
                self._next_pause = now + max(now - paused, _PAUSE_INTERVAL)
