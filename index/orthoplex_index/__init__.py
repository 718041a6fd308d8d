"""The Orthoplex engine, embedded. Only the names here are public."""

from orthoplex_index.collection import Collection
from orthoplex_index.database import Database
from orthoplex_index.errors import (
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    OrthoplexError,
    StorageFullError,
    UnavailableError,
)
from orthoplex_index.results import (
    BatchResult,
    ClustersResult,
    CollectionInfo,
    GetResult,
    Hit,
    NearResult,
    Point,
    Quality,
    QueryResult,
    RangeResult,
    ScrollResult,
    Stats,
)

__all__ = [
    "BatchResult",
    "ClustersResult",
    "Collection",
    "CollectionInfo",
    "ConflictError",
    "Database",
    "GetResult",
    "Hit",
    "InvalidRequestError",
    "NearResult",
    "NotFoundError",
    "OrthoplexError",
    "Point",
    "Quality",
    "QueryResult",
    "RangeResult",
    "ScrollResult",
    "Stats",
    "StorageFullError",
    "UnavailableError",
]
