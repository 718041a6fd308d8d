"""A set of rows: those that are alive, or alive and passing a filter."""

import numpy as np

from orthoplex_index.simd import get, inline


@inline
def is_selected(bitmap: np.ndarray, row: int) -> int:
    return get(bitmap, row >> 3) >> (row & 7) & 1


class Selection:
    """Immutable. A set bit of `bitmap` is a selected row; bits from `span` on are clear."""

    def __init__(self, bitmap: np.ndarray, span: int, count: int) -> None:
        self.bitmap = bitmap
        self.span = span
        self.count = count
        self._suffixes: dict[int, np.ndarray] = {}

    @classmethod
    def of(cls, chosen: np.ndarray) -> "Selection":
        bitmap = np.packbits(chosen, bitorder="little")
        return cls(bitmap, len(chosen), int(np.count_nonzero(chosen)))

    def mask(self) -> np.ndarray:
        return np.unpackbits(self.bitmap, count=self.span, bitorder="little").view(bool)

    @property
    def rows(self) -> np.ndarray:
        return self.rows_from(0)

    def rows_from(self, start: int) -> np.ndarray:
        """In rising order, int32. Do not change the array: it is kept for the next caller."""
        if (rows := self._suffixes.get(start)) is None:
            chosen = np.unpackbits(self.bitmap[start // 8 :], bitorder="little")[start % 8 :]
            rows = (np.flatnonzero(chosen.view(bool)) + start).astype(np.int32)
            self._suffixes[start] = rows
        return rows

    def holds(self, rows: np.ndarray) -> np.ndarray:
        return (self.bitmap[rows >> 3] >> (rows & 7) & 1).astype(bool)

    def changed(self, added: int, removed: np.ndarray) -> "Selection":
        """With `added` new rows at the end, and without the distinct, selected rows `removed`."""
        span = self.span + added
        bitmap = np.empty(-(-span // 8), np.uint8)
        whole = self.span // 8
        bitmap[:whole] = self.bitmap[:whole]
        last = np.unpackbits(self.bitmap[whole:], count=self.span % 8, bitorder="little")
        bitmap[whole:] = np.packbits(np.append(last, np.ones(added, np.uint8)), bitorder="little")
        np.bitwise_and.at(bitmap, removed >> 3, ~(1 << (removed & 7)).astype(np.uint8))
        return Selection(bitmap, span, self.count + added - len(removed))
