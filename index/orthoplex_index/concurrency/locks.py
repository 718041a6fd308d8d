"""Taking a lock without waiting for it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def if_free(lock: "threading.Lock | threading.RLock") -> Iterator[bool]:
    """Hold the lock for the block, unless another thread has it. Yields whether it was taken."""
    is_taken = lock.acquire(blocking=False)
    try:
        yield is_taken
    finally:
        if is_taken:
            lock.release()
