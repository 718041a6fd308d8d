"""A reader and checker of the pages of an LMDB 0.9 file, which does not use LMDB.

LMDB trusts its pages, and crashes on a bad one. `lmdb.verify` cannot guard against that: it rejects
states that LMDB writes, and passes some that abort it.
"""

import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import numpy as np

PAGE_SIZES = (4096, 8192, 16384, 32768)
META_PAGES = 2
BRANCH, LEAF, OVERFLOW, _META = 1, 2, 4, 8  # kinds of page
INLINE, OVERFLOWING, _TABLE = 0, 1, 2  # kinds of node in a leaf

HEADER = struct.Struct("<Q2xHHH")  # page number, kind, and where the unused middle starts and ends
NODE = struct.Struct("<IHH")  # value size, kind and key size; a branch has a page in the first two
_OVERFLOW_HEADER = struct.Struct("<Q2xHI")  # page number, kind, pages
_TREE = struct.Struct("<IHH24xQQ")
_META_PAGE = struct.Struct("<Q2xH4xII16x48s48sQQ")
_MAGIC, _DATA_VERSION = 0xBEEFC0DE, 1
_NO_PAGE = 2**64 - 1
_MAX_DEPTH = 32
_ORDER_FLAGS, _INTEGER_KEYS = 0x7E, 0x08
_MAX_UNWRITTEN_PAGES = 1 << 20  # pages that are freed as soon as they are taken are never written


class PageError(Exception):
    """The file is not as LMDB leaves one."""


class Tree(NamedTuple):
    page_size: int  # only in the free list's record
    flags: int
    depth: int
    entries: int
    root: int


class Commit(NamedTuple):
    """What a meta page says."""

    number: int
    page_count: int
    free_list: Tree
    main: Tree


Node = tuple[bytes, int, int, int]  # key, kind, the value's size, and its offset in the page
Entry = tuple[bytes, int, int]  # key, and the value's offset in the file and size


class PageFile:
    """An LMDB file as pages. It is read, not mapped, so a bad sector is an error, not a SIGBUS."""

    def __init__(self, file: BinaryIO) -> None:
        self._descriptor = file.fileno()
        self.page_size = max(PAGE_SIZES, key=self._numbered_pages)
        self.page_count = -(-os.fstat(self._descriptor).st_size // self.page_size)

    def _numbered_pages(self, size: int) -> int:
        """Pages begin with their own numbers, which shows their size even without a meta page."""
        return sum(self.read(page * size, 8) == page.to_bytes(8, "little") for page in range(1, 32))

    def read(self, offset: int, size: int) -> bytes:
        """What is missing or unreadable comes as zeros, which pass no check."""
        try:
            return os.pread(self._descriptor, size, offset).ljust(size, b"\0")
        except OSError:
            return bytes(size)

    def page(self, number: int) -> bytes:
        return self.read(number * self.page_size, self.page_size)

    def last_commit(self) -> Commit:
        older, newer = sorted(map(self._commit, range(META_PAGES)))
        if newer.number != older.number + 1:
            raise PageError("the meta pages do not hold the last two commits")
        return newer

    def _commit(self, page: int) -> Commit:
        *marks, free, main, last_page, number = _META_PAGE.unpack_from(self.page(page))
        commit = Commit(number, last_page + 1, Tree(*_TREE.unpack(free)), Tree(*_TREE.unpack(main)))
        if (
            marks != [page, _META, _MAGIC, _DATA_VERSION]
            or number % META_PAGES != page
            or commit.free_list.page_size != self.page_size
            or commit.free_list.flags & _ORDER_FLAGS != _INTEGER_KEYS
            or not META_PAGES <= commit.page_count <= 2 * self.page_count + _MAX_UNWRITTEN_PAGES
        ):
            raise PageError(f"meta page {page} is not valid")
        return commit

    def overflow_pages(self, first: int) -> int:
        """The length of the run of overflow pages that starts here, or 0 if none does."""
        if first >= self.page_count:
            return 0
        number, kind, pages = _OVERFLOW_HEADER.unpack(
            self.read(first * self.page_size, HEADER.size)
        )
        return pages if (number, kind) == (first, OVERFLOW) else 0

    def nodes(self, number: int, page: bytes, kind: int) -> list[Node]:
        """The nodes of a branch or a leaf, in order. They lie within it, and apart."""
        stored_number, stored_kind, lower, upper = HEADER.unpack_from(page)
        if (stored_number, stored_kind) != (number, kind) or lower % 2:
            raise PageError(f"page {number} has a bad header")
        if not HEADER.size < lower <= upper <= len(page):
            raise PageError(f"page {number} has bad bounds")
        nodes, spans = [], [(0, upper), (len(page), 0)]
        for start in memoryview(page)[HEADER.size : lower].cast("H"):
            if start % 2 or start + NODE.size > len(page):
                raise PageError(f"page {number} has a misplaced node")
            size, node_kind, key_size = NODE.unpack_from(page, start)
            at = start + NODE.size + key_size
            nodes.append((page[at - key_size : at], node_kind, size, at))
            stored = 0 if kind == BRANCH else 8 if node_kind == OVERFLOWING else size
            spans.append((start, at + stored))
        if any(end > start for (_, end), (start, _) in pairwise(sorted(spans))):
            raise PageError(f"page {number} has nodes that overlap")
        return nodes


class Walk:
    """One pass over the trees of a commit. It notes each problem, and goes on past it.

    Leaked pages and the trees' page counters are not checked: they harm neither data nor process.
    """

    def __init__(self, file: PageFile, commit: Commit) -> None:
        self._file, self._commit = file, commit
        self.problems: list[str] = []
        self.miscounted: list[Tree] = []  # they lack entries, and no page shows where
        self.taken = np.zeros(commit.page_count, bool)  # listed as free, or met in a tree
        self.taken[:META_PAGES] = True

    def free_pages(self) -> np.ndarray:
        free = [np.empty(0, np.uint64)]
        for key, offset, size in self.entries(self._commit.free_list, is_free_list=True):
            words = np.frombuffer(self._file.read(offset, size), "<u8", size // 8)
            pages = words[1:] if words[:1].any() else words[:0]  # LMDB may reserve room in vain
            if (
                1 <= int.from_bytes(key, "big") <= self._commit.number
                and size == 8 * len(words) > 0
                and words[0] == len(pages)
                and (pages[1:] < pages[:-1]).all()
                and (pages < len(self.taken)).all()
                and not self.taken[pages].any()
            ):
                self.taken[pages] = True
                free.append(pages)
            else:
                self.problems.append("the list of free pages is not valid")
        return np.concatenate(free)

    def tables(self) -> dict[str, Tree]:
        return {
            key.decode("ascii", "replace"): Tree(*_TREE.unpack(self._file.read(offset, size)))
            for key, offset, size in self.entries(self._commit.main, is_main=True)
        }

    def entries(
        self, tree: Tree, is_free_list: bool = False, is_main: bool = False
    ) -> Iterator[Entry]:
        is_empty = tree.root == _NO_PAGE
        has_flags = not is_free_list and (tree.flags or tree.page_size)
        if has_flags or tree.depth > _MAX_DEPTH or is_empty != (tree.depth == 0):
            self.problems.append("the record of a tree is not valid")
            return
        count, problems = 0, len(self.problems)
        leaves = () if is_empty else self._leaves(tree.root, tree.depth, b"", None, is_free_list)
        for number, page, nodes in leaves:
            count += len(nodes)
            start = number * len(page)
            for key, kind, size, at in nodes:
                if (kind, size) == (_TABLE, _TREE.size) if is_main else kind == INLINE:
                    yield key, start + at, size
                elif kind == OVERFLOWING and not is_main:
                    first = page_number_at(page, at)
                    fits = first + size // len(page) < self._file.page_count
                    if self._take_overflow(first, size) or fits:  # its checksum may yet hold
                        yield key, first * len(page) + HEADER.size, size
                else:
                    self.problems.append(f"page {number} has a node of the wrong kind")
        if count != tree.entries and len(self.problems) == problems:
            self.miscounted.append(tree)
            self.problems.append(f"a tree has {count} entries, and should have {tree.entries}")

    def _take_overflow(self, first: int, size: int) -> bool:
        # A value that shrinks within one transaction keeps its pages, so there may be too many.
        pages = self._file.overflow_pages(first)
        if pages * self._file.page_size < HEADER.size + size:
            self.problems.append(f"overflow page {first} has a bad header")
        elif first + pages > len(self.taken) or self.taken[first : first + pages].any():
            self.problems.append(f"the overflow pages from {first} are out of range or used twice")
        else:
            self.taken[first : first + pages] = True
            return True
        return False

    def _leaves(
        self, number: int, height: int, low: bytes, high: bytes | None, is_free_list: bool
    ) -> Iterator[tuple[int, bytes, list[Node]]]:
        """The sound leaves under a page, whose keys must be at least `low` and below `high`."""
        try:
            if number >= len(self.taken) or self.taken[number]:
                raise PageError(f"page {number} is out of range or used twice")
            page = self._file.page(number)
            nodes = self._file.nodes(number, page, LEAF if height == 1 else BRANCH)
            if is_free_list:  # its keys are little-endian numbers; reversed, they sort as bytes do
                nodes = [(key[::-1], kind, size, at) for key, kind, size, at in nodes]
            keys = [node[0] for node in nodes[height > 1 :]]  # a branch's first key means nothing
            if not keys and not is_free_list:  # LMDB would fail an assertion
                raise PageError(f"page {number} has only one child")
            bounded = keys if high is None else [*keys, high]
            if keys and (keys[0] < low or any(left >= right for left, right in pairwise(bounded))):
                raise PageError(f"page {number} has keys out of order")
            if is_free_list and any(len(key) != 8 for key in keys):
                raise PageError(f"page {number} has a key of the wrong size")
        except PageError as error:
            self.problems.append(str(error))
            return
        self.taken[number] = True
        if height == 1:
            yield number, page, nodes
            return
        for (_, upper, lower, _), start, stop in zip(
            nodes, [low, *keys], [*keys, high], strict=True
        ):
            yield from self._leaves(upper << 32 | lower, height - 1, start, stop, is_free_list)


def page_number_at(page: bytes, offset: int) -> int:
    return int.from_bytes(page[offset : offset + 8], "little")


def structure_problems(path: os.PathLike[str]) -> list[str]:
    """The faults in a file's structure. If there are none, LMDB can safely open it."""
    with open(path, "rb") as opened:
        file = PageFile(opened)
        try:
            walk = Walk(file, file.last_commit())
        except PageError as error:
            return [str(error)]
        walk.free_pages()
        for table in walk.tables().values():
            for _ in walk.entries(table):
                pass
        return walk.problems
