"""The index of one metadata field: its values as typed arrays that numpy can compare."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from orthoplex_index.metadata.filters import Scalar
from orthoplex_index.simd import with_room

_ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}

# Codes of what is neither a number nor a string. Strings are numbered from 0.
_CONSTANTS: dict[Any, int] = {None: -1, False: -2, True: -3}
_PRESENT = -4  # an object or an empty array: it exists, but equals nothing


def values_at(node: Any, path: str) -> Iterator[Any]:
    """The values that a dotted path reaches, with arrays opened. A key may hold dots itself."""
    if isinstance(node, list):
        for element in node:
            yield from values_at(element, path)
    elif isinstance(node, dict):
        if path in node:
            yield from _elements(node[path])
        dot = path.find(".")
        while dot >= 0:
            if path[:dot] in node:
                yield from values_at(node[path[:dot]], path[dot + 1 :])
            dot = path.find(".", dot + 1)


def _elements(value: Any) -> Iterator[Any]:
    if isinstance(value, list) and value:
        for element in value:
            yield from _elements(element)
    else:
        yield value


def _number_key(value: int | float) -> tuple[float, int]:
    """The nearest float and the remainder: 64-bit integers compare exactly as such pairs."""
    rounded = float(value)
    return rounded, value - int(rounded) if isinstance(value, int) else 0


class _Entries:
    """Parallel arrays that only grow. The first holds row numbers."""

    def __init__(self, *dtypes: type) -> None:
        self._buffers: list[np.ndarray] = [np.empty(0, dtype) for dtype in (np.int32, *dtypes)]
        self.arrays = list(self._buffers)

    def extend(self, entries: list[tuple[Any, ...]]) -> None:
        used = len(self.arrays[0])
        needed = used + len(entries)
        for number, values in enumerate(zip(*entries, strict=True)):
            self._buffers[number] = with_room(self._buffers[number], used, needed)
            self._buffers[number][used:needed] = values
        self.arrays = [buffer[:needed] for buffer in self._buffers]


class Column:
    """The values of one field. A look-up returns the matching rows, perhaps more than once."""

    def __init__(self, field: str) -> None:
        self.field = field
        self.rows_covered = 0
        self._numbers = _Entries(np.float64, np.int16)
        self._symbols = _Entries(np.int32)
        self._string_codes: dict[str, int] = {}

    @property
    def nbytes(self) -> int:
        arrays = sum(array.nbytes for array in self._numbers.arrays + self._symbols.arrays)
        return arrays + 100 * len(self._string_codes)  # about what a short string costs a dict

    def extend(self, documents: Iterable[tuple[int, Any]], rows_covered: int) -> None:
        numbers, symbols = [], []
        codes = self._string_codes
        for row, document in documents:
            if row < self.rows_covered:
                continue
            for value in values_at(document, self.field):
                if isinstance(value, str):
                    symbols.append((row, codes.setdefault(value, len(codes))))
                elif value is None or isinstance(value, bool):
                    symbols.append((row, _CONSTANTS[value]))
                elif isinstance(value, int | float):
                    numbers.append((row, *_number_key(value)))
                else:
                    symbols.append((row, _PRESENT))
        self._numbers.extend(numbers)
        self._symbols.extend(symbols)
        self.rows_covered = max(self.rows_covered, rows_covered)

    def existing(self) -> np.ndarray:
        return np.concatenate([self._numbers.arrays[0], self._symbols.arrays[0]])

    def equal_to_any(self, values: Iterable[Scalar]) -> np.ndarray:
        codes: list[int] = []
        by_remainder: dict[int, list[float]] = {}
        for value in values:
            if value is None or isinstance(value, bool):
                codes.append(_CONSTANTS[value])
            elif not isinstance(value, str):
                rounded, remainder = _number_key(value)
                by_remainder.setdefault(remainder, []).append(rounded)
            elif value in self._string_codes:
                codes.append(self._string_codes[value])
        rows, numbers, remainders = self._numbers.arrays
        found = [
            rows[np.isin(numbers, wanted) & (remainders == remainder)]
            for remainder, wanted in by_remainder.items()
        ]
        return np.concatenate([self._with_codes(codes), *found])

    def ordered(self, comparison: str, bound: str | int | float) -> np.ndarray:
        holds = _ORDERINGS[comparison]
        if isinstance(bound, str):
            codes = self._string_codes.items()
            return self._with_codes([code for text, code in codes if holds(text, bound)])
        rounded, remainder = _number_key(bound)
        rows, numbers, remainders = self._numbers.arrays
        tied = numbers == rounded
        return rows[(holds(numbers, rounded) & ~tied) | (tied & holds(remainders, remainder))]

    def _with_codes(self, codes: list[int]) -> np.ndarray:
        rows, symbols = self._symbols.arrays
        if len(codes) <= 1:
            return rows[symbols == codes[0]] if codes else rows[:0]
        return rows[np.isin(symbols, codes)]
