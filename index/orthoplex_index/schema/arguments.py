"""Checks of the scalar and list arguments of public methods. Kernels check nothing."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from orthoplex_common.values import column, plain_id
from orthoplex_index.errors import InvalidRequestError, shown

MAX_ID_BYTES = 256
MAX_FIELD_LENGTH = 1024
_MAX_FIELDS = 256
_MAX_QUERY_CHARACTERS = 16_384
_NUMBERS = (int, float, np.integer, np.floating)
_LARGEST = np.finfo(float).max.item()
_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


def collection_name(name: Any) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InvalidRequestError(
            f"the collection name {shown(name)} is not 1 to 64 of A-Z a-z 0-9 _ -", "invalid_name"
        )
    return name


def point_id(given: Any, label: str = "id") -> bytes:
    """An id's UTF-8 bytes. An integer or a UUID means its string."""
    if (id := given if type(given) is str else plain_id(given)) is None:
        problem = "must be a string or an integer, or a UUID"
    else:
        try:
            encoded = str(id).encode()
        except UnicodeEncodeError:
            problem = "is not valid Unicode"
        except ValueError:  # an integer too long for Python to print
            problem = f"must be 1 to {MAX_ID_BYTES} bytes of UTF-8"
        else:
            if 1 <= len(encoded) <= MAX_ID_BYTES:
                return encoded
            problem = f"must be 1 to {MAX_ID_BYTES} bytes of UTF-8"
    raise InvalidRequestError(f"{label} {problem}, got {shown(given)}", "invalid_id")


def point_ids(given: Any) -> list[bytes]:
    """Ids from any iterable. A lone string or integer is one id, not a sequence of them."""
    if (ids := column(given, "ids")) is None:
        return [point_id(given)]
    if set(map(type, ids)) <= {str, int}:  # the usual case, at a fifth of the cost
        try:
            encoded = list(map(str.encode, map(str, ids)))
            if all(encoded) and max(map(len, encoded), default=0) <= MAX_ID_BYTES:
                return encoded
        except ValueError:
            pass
    return [point_id(each, f"ids[{number}]") for number, each in enumerate(ids)]


def check_deletion(ids: Any, filter: Any) -> None:
    if (ids is None) == (filter is None):
        raise InvalidRequestError("delete takes either ids or a filter")
    if isinstance(filter, Mapping) and not filter:
        raise InvalidRequestError("an empty filter would delete every point", "invalid_filter")


def check_update(points: Any, filter: Any, name: str = "ids") -> None:
    if (points is None) == (filter is None):
        raise InvalidRequestError(f"an update takes either {name}, or a filter and one patch")
    if isinstance(filter, Mapping) and not filter:
        raise InvalidRequestError(
            'an empty filter would patch every point; to do that, give {"$id": {"$exists": true}}',
            "invalid_filter",
        )


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | np.integer)
        or not least <= value <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InvalidRequestError(f"{name} must be an integer {bounds}, got {shown(value)}")
    return int(value)


def positive_integer(name: str, value: Any) -> int:
    return value if type(value) is int and value > 0 else integer(name, value, 1)


def _is_finite(value: Any) -> bool:
    return abs(value) <= _LARGEST if isinstance(value, int) else math.isfinite(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if type(value) is float and least < value < most:  # the usual case, at a tenth of the cost
        return value
    if isinstance(value, bool) or not isinstance(value, _NUMBERS) or not _is_finite(value):
        raise InvalidRequestError(f"{name} must be a finite number, got {shown(value)}")
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InvalidRequestError(f"{name} must be {bounds}, got {shown(value)}")
    return float(value)


def failure_probability(value: Any) -> float:
    if (checked := number("failure_probability", value, 0, 1)) == 1:
        raise InvalidRequestError("failure_probability must be below 1")
    return checked


def true_metric(metric: str, needed_by: str) -> None:
    if metric == "dot":
        raise InvalidRequestError(
            f"{needed_by} needs a true metric, and dot is not one; use range, or cosine",
            "unsupported_metric",
        )


def batches(count: int, batch_size: Any, progress: bool, is_slow: bool = False) -> Iterator[slice]:
    """The slices of a large write: at least one. A progress bar brings a default batch size."""
    whole = (256 if is_slow else 10_000) if progress else max(count, 1)
    size = whole if batch_size is None else positive_integer("batch_size", batch_size)
    with tqdm(total=count, unit=" points") if progress else nullcontext() as bar:
        for start in range(0, max(count, 1), size):
            yield slice(start, start + size)
            if bar is not None:
                bar.update(min(size, count - start))


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidRequestError(f"{name} must be one of {', '.join(choices)}; got {shown(value)}")
    return value


def text(name: str, value: Any, most: int) -> str:
    if not isinstance(value, str):
        raise InvalidRequestError(f"{name} must be a string, got {shown(value)}")
    if len(value) > most:
        raise InvalidRequestError(
            f"{name} has {len(value):,} characters, and the limit is {most:,}", "limit_exceeded"
        )
    try:
        value.encode()
    except UnicodeEncodeError:
        raise InvalidRequestError(f"{name} is not valid Unicode: {shown(value)}") from None
    return value


def query_text(value: Any) -> str:
    return text("text", value, _MAX_QUERY_CHARACTERS)


def field(name: str, value: Any) -> str:
    """The name of a metadata field, as a filter would give it."""
    if text(name, value, MAX_FIELD_LENGTH).startswith("$"):
        raise InvalidRequestError(f"{name} must name a metadata field, got {shown(value)}")
    return str(value)


@dataclass(frozen=True, slots=True)
class Include:
    """What a result carries beside ids and distances."""

    metadata: bool
    vector: bool
    most_bytes: float = math.inf  # of each, in one answer; a server sets this
    most_hits: int = 2**62  # likewise, where their number is not known ahead
    fields: tuple[str, ...] | None = None  # of the metadata; None for all


_METADATA_ONLY = Include(metadata=True, vector=False)
_NEITHER = Include(False, False)


def include(given: Any, fields: Any = None) -> Include:
    if fields is not None:
        listed = [fields] if isinstance(fields, str) or not isinstance(fields, Iterable) else fields
        checked = tuple(text("each item of fields", each, MAX_FIELD_LENGTH) for each in listed)
        if len(checked) > _MAX_FIELDS:
            raise InvalidRequestError(f"fields may name {_MAX_FIELDS} fields", "limit_exceeded")
        return replace(include(given), fields=checked)
    if given is None or isinstance(given, Include):
        return given or _METADATA_ONLY
    if type(given) in (list, tuple) and not given:
        return _NEITHER
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    parts = {one_of("each item of include", name, ("metadata", "vector")) for name in names}
    return Include("metadata" in parts, "vector" in parts)
