"""The process's limit on open files, and the closing of a store to stay within it."""

import errno
import os
import resource
import sys
from contextlib import ExitStack, suppress

from orthoplex_index.errors import OrthoplexError
from orthoplex_index.storage.store import Store

FILES_A_STORE = 3

_WANTED_FILES = 1 << 16
_SPARE_FILES = 16
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


def raise_file_limit() -> None:
    """The soft limit is usually 1,024, and the hard one far higher."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def file_limit() -> int:
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft


def has_spare_files() -> bool:
    """Whether a few more files can be opened, whatever else the process holds."""
    with ExitStack() as opened:
        try:
            for _ in range(_SPARE_FILES):
                opened.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        except OSError as error:
            return error.errno not in _SHORTAGES
    return True


def is_shortage(error: BaseException) -> bool:
    """Whether the process lacked files, address space or memory, which is no fault of the data."""
    if isinstance(error, OSError):
        return error.errno in _SHORTAGES
    if type(error) is OrthoplexError:  # from LMDB, which gives only the text
        return any(os.strerror(each) in error.detail for each in _SHORTAGES)
    return isinstance(error, MemoryError)


def close_if_unused(store: Store) -> bool:
    """Close a store that nobody reads or holds. The caller keeps out writers and new holders."""
    if store._holders:
        return False
    store._closed = True  # first, as a reader counts itself and then looks at this
    if store._readers:
        store._closed = False
        return False
    store.close()
    return True
