"""Parsers for single cells: vectors, ids and metadata values, in their common notations."""

import datetime
import decimal
import json
import math
import re
from typing import Any

import numpy as np

_WRAPPERS = re.compile(
    r"(?:np\.|numpy\.)?(?:array|tensor|u?int\d+|float\d+)\(|,\s*(?:dtype|device|shape)=.*"
)
_BRACKETS = str.maketrans({**dict.fromkeys("[](){}", " "), "−": "-"})
_INTEGER = re.compile(r"-?(?:0|[1-9]\d{0,17})", re.ASCII)
_DECIMAL = r"-?(?:0|[1-9]\d{0,14})(?:%s\d+)?(?:[eE][-+]?\d{1,2})?"
_NUMBERS = {
    "point": re.compile(_DECIMAL % r"\.", re.ASCII),
    "comma": re.compile(_DECIMAL % ",", re.ASCII),
}
MISSING = {"nan", "na", "n/a", "#n/a", "null", "none", "<na>"}  # among numbers, these mean no value
_BOOLEANS = {"true": True, "false": False}

# A spreadsheet takes a cell that starts so for a formula. An apostrophe makes it text.
_FORMULA = r"'*[=+\-@\s]"


def escaped(text: str) -> str:
    return "'" + text if re.match(_FORMULA, text) else text


def unescaped(text: str) -> str:
    return text[1:] if re.match("'" + _FORMULA, text) else text


def numbers(cells: list[str], decimal_comma: bool = False) -> np.ndarray:
    if decimal_comma:
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.array(cells, float)
    except ValueError:
        cells = [cell.strip().replace("−", "-") for cell in cells]
    for position, cell in enumerate(cells, 1):
        if cell in ("...", "…"):
            raise ValueError(
                "the vector was printed with '...', so most of it is lost; save it with .tolist()"
            )
        if not is_number(cell):
            raise ValueError(f"value {position} of the vector is {cell[:30]!r}, not a number")
    return np.array(cells, float)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _printed_vector(text: str) -> np.ndarray:
    if text.count("[") != text.count("]"):
        raise ValueError("the vector's brackets do not match; was it cut short, or left unquoted?")
    if re.search(r"\]\s*,?\s*\[", text):
        raise ValueError("it holds several vectors, not one")
    inner = (_WRAPPERS.sub("", text) if "(" in text else text).translate(_BRACKETS).strip()
    if ";" in inner:
        return numbers(inner.split(";"), decimal_comma=True)
    spaced = [each.removesuffix(",") for each in inner.split()]
    if "." not in inner and len(spaced) > 1 and all(each.count(",") <= 1 for each in spaced):
        return numbers(spaced, decimal_comma=True)
    return numbers(inner.removesuffix(",").split(",") if "," in inner else spaced)


def vector(value: Any) -> np.ndarray:
    if isinstance(value, str):
        parsed = _printed_vector(value)
    else:
        parsed = np.asarray(value, object if value is None else None)
        if value is not None and (parsed.dtype.kind not in "fiub" or parsed.ndim != 1):
            raise ValueError("the vector is not a flat list of numbers")
    if value is None or not len(parsed):
        raise ValueError("it has no vector")
    return parsed


def point_id(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        value = int(value)  # as pandas stores a column of integers that once had a gap
    if value is None or value == "":
        raise ValueError("it has no id")
    if isinstance(value, bool | float | list | dict | bytes):
        raise ValueError(f"its id {value!r:.40} is neither text nor an integer")
    return str(value)


def plain(value: Any) -> Any:
    """A value from a typed file as JSON can hold it. NaN, which marks a gap, becomes null."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, decimal.Decimal):
        return float(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def _structure(text: str) -> Any:
    try:
        return json.loads(text) if text.startswith(("[", "{")) else None
    except (ValueError, RecursionError):
        return None


def as_structure(value: Any) -> Any:
    """Text that is a JSON object or array, parsed; anything else as it is."""
    parsed = _structure(value) if isinstance(value, str) else None
    return value if parsed is None else parsed


# What a CSV column can be, most specific first. It is the first that all its cells can be.
KINDS: dict[str, tuple[Any, Any]] = {
    "integer": (_INTEGER.fullmatch, int),
    "point": (_NUMBERS["point"].fullmatch, float),
    "comma": (_NUMBERS["comma"].fullmatch, lambda text: float(text.replace(",", "."))),
    "boolean": (lambda text: text.lower() in _BOOLEANS, lambda text: _BOOLEANS[text.lower()]),
    "json": (lambda text: _structure(text) is not None, _structure),
    "text": (lambda text: True, unescaped),
}
