"""The executor, which runs the pieces of one job on several threads of a shared pool."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait


class CancelledError(Exception):
    """The job's result is no longer wanted."""


class Executor:
    """The threads that one job may use, and the flag that cancels the job.

    The pool is our own, because numba's threading layer aborts when two threads use it at once.
    """

    def __init__(self, pool: ThreadPoolExecutor | None = None, threads: int = 1) -> None:
        self._pool = pool
        self.threads = threads  # may be raised while a job runs
        self.cancelled = False

    def check(self) -> None:
        if self.cancelled:
            raise CancelledError

    def split(self, total: int, piece: int, work: Callable[[int, int], object]) -> None:
        """Call `work(start, stop)` over `range(total)`, in pieces, in no set order."""
        starts = iter(range(0, total, piece))  # `next` on it is atomic

        def drain() -> None:
            for start in starts:
                self.check()
                work(start, min(start + piece, total))

        wanted = min(self.threads, -(-total // piece)) - 1
        helpers: list[Future[None]] = []
        try:
            while self._pool and len(helpers) < wanted:
                helpers.append(self._pool.submit(drain))
            drain()
        finally:
            # The caller works too, so a busy pool delays nothing; but no helper may outlive us.
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
