"""Keys: the values of a field as bytes that sort as the values do.

A key's first byte is its kind, so numbers, strings and other values never mix. Kernels take several
keys as one stream, in which all but the numbers end with a byte that UTF-8 does not use.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

NUMBER, NUMBER_BYTES, END = 1, 11, 0xFF
_STRING = b"\2"
_CONSTANTS = {None: b"\3n", False: b"\3f", True: b"\3t"}
_PRESENT = b"\3p"  # an object or an empty array: it exists, but equals nothing

# The nearest float and the remainder: 64-bit integers compare exactly as such pairs.
_NUMBER_KEY = np.dtype([("kind", "u1"), ("float", ">u8"), ("remainder", ">u2")])
_FLOAT, _BITS, _KEY = struct.Struct("d"), struct.Struct("q"), struct.Struct(">BQH")
_NO_REMAINDER, _SIGN = 1 << 15, 1 << 63
_MANY = 24  # values, from which numpy makes their keys faster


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


def key_of(value: Any) -> bytes:
    if isinstance(value, str):
        return _STRING + value.encode()
    if value is None or isinstance(value, bool):
        return _CONSTANTS[value]
    if not isinstance(value, int | float):
        return _PRESENT
    rounded = value + 0.0  # which also turns -0.0 into 0.0
    (bits,) = _BITS.unpack(_FLOAT.pack(rounded))
    remainder = value - int(rounded) if isinstance(value, int) else 0
    return _KEY.pack(NUMBER, ~bits if bits < 0 else bits + _SIGN, remainder + _NO_REMAINDER)


def stream_of_keys(keys: Sequence[bytes]) -> np.ndarray:
    ended = [key if key[0] == NUMBER else key + b"\xff" for key in keys]
    return np.frombuffer(bytearray().join(ended), np.uint8)


def stream_of(values: Sequence[Any]) -> np.ndarray:
    kinds = set(map(type, values)) if len(values) >= _MANY else None
    if kinds == {str}:
        joined = bytearray(b"\xff" + _STRING).join(map(str.encode, values))
        return np.frombuffer(bytearray(_STRING) + joined + b"\xff", np.uint8)
    if kinds and kinds <= {int, float}:
        floats = np.array(values, float) + 0.0
        if np.abs(floats).max() < 2**53:
            bits, keys = floats.view(np.uint64), np.empty(len(values), _NUMBER_KEY)
            keys["kind"], keys["remainder"] = NUMBER, _NO_REMAINDER
            keys["float"] = np.where(floats < 0, ~bits, bits | np.uint64(_SIGN))
            return keys.view(np.uint8)
    return stream_of_keys(list(map(key_of, values)))


class Interval(NamedTuple):
    """Of keys. An end is a key, and whether it lies just after that key rather than just before."""

    low: tuple[bytes, bool]
    high: tuple[bytes, bool]

    def intersection(self, other: "Interval") -> "Interval":
        return Interval(max(self.low, other.low), min(self.high, other.high))


_NUMBERS = Interval((key_of(-math.inf), False), (key_of(math.inf), True))
_STRINGS = Interval((_STRING, False), (b"\3", False))
ALL_KEYS = Interval(_NUMBERS.low, (b"\4", False))


def interval_of(comparison: str, bound: str | int | float) -> Interval:
    whole = _STRINGS if isinstance(bound, str) else _NUMBERS
    end = key_of(bound), comparison in ("$gt", "$lte")
    return Interval(end, whole.high) if comparison in ("$gt", "$gte") else Interval(whole.low, end)
