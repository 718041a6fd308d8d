"""Vectors as numpy arrays, from lists, tensors, tables and iterators. Only shapes are checked."""

from collections.abc import Iterator, KeysView, ValuesView
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from orthoplex_common.errors import InvalidRequestError

_NUMBERS = (int, float, Real, Decimal)


def _refusal(detail: str) -> InvalidRequestError:
    return InvalidRequestError(detail, "invalid_vector")


def _readable(values: Any) -> Any:
    """In a form that numpy takes, and that can be read twice."""
    if type(values) is np.ndarray or type(values) is list:
        return values
    if isinstance(values, Iterator | KeysView | ValuesView):
        return list(values)
    if hasattr(values, "detach"):  # numpy refuses a tensor with a gradient, or on a GPU
        values = values.detach()
        values = values.cpu() if hasattr(values, "cpu") else values
    return values.toarray() if hasattr(values, "toarray") else values


def _as_array(values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (TypeError, RuntimeError):  # a type or a device that numpy lacks, such as bfloat16
        if not hasattr(values, "tolist"):
            raise
        return np.asarray(values.tolist())
    is_opaque = array.dtype == object and not array.ndim and hasattr(values, "tolist")
    return np.asarray(values.tolist()) if is_opaque else array


def _as_numbers(values: Any) -> np.ndarray | None:
    try:
        array = _as_array(values)
        if array.dtype == object:  # huge integers, a column of objects, or a column of vectors
            if all(isinstance(each, _NUMBERS) for each in array.flat):
                return array.astype(np.float64)
            array = np.asarray(array.tolist())
            array = array[:, 0] if array.ndim == 3 and array.shape[1] == 1 else array
    except (ValueError, TypeError, OverflowError, RuntimeError):
        return None
    return array if array.dtype.kind in "fiub" else None


def as_row(vector: Any, dim: int | None = None, number: int | None = None) -> np.ndarray:
    """One vector, which may have the shape (1, d). `number` is its place among several."""
    label = "the vector" if number is None else f"vectors[{number}]"
    row = _as_numbers(_readable(vector))
    if row is not None and row.ndim == 2 and len(row) == 1:
        row = row[0]
    if row is None or row.ndim != 1:
        raise _refusal(f"{label} must be a flat sequence of numbers{_remedy(vector, row, number)}")
    if dim not in (None, len(row)):
        raise InvalidRequestError(
            f"{label} has {len(row)} values, but the collection's dim is {dim}",
            "dimension_mismatch",
        )
    return row


def _remedy(vector: Any, array: np.ndarray | None, number: int | None) -> str:
    if isinstance(vector, str):
        return ", not a string; words go in text=, or in upsert's texts="
    if array is None:
        return ""
    if number is not None:
        return "" if array.ndim else "; put a single vector in a list"
    if array.ndim != 2:
        return f", not of shape {array.shape}"
    return (
        f", not a matrix of shape {array.shape}; "
        "query_batch, near_batch and range_batch take one with a vector in each row"
    )


def as_matrix(vectors: Any, dim: int) -> np.ndarray:
    """(n, dim), of any numeric type."""
    matrix = _as_numbers(vectors := _readable(vectors))
    if matrix is not None and matrix.shape[1:] == (dim,):
        return matrix
    if isinstance(vectors, str | bytes) or not np.iterable(vectors):
        raise _refusal("vectors must be a matrix or a sequence of vectors")
    if matrix is None and hasattr(vectors, "columns"):  # to iterate a table gives its columns
        raise _refusal(
            "vectors must be a table of numbers with no gaps, or a column of vectors; "
            "select the columns that hold them"
        )
    given = vectors if matrix is None else matrix
    return np.array([as_row(row, dim, at) for at, row in enumerate(given)]).reshape(-1, dim)
