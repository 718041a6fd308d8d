"""The Python client of an Orthoplex server. Only the names here are public."""

from orthoplex_client.client import AsyncClient, Client
from orthoplex_client.collection import AsyncCollection, Collection
from orthoplex_client.errors import (
    AuthenticationError,
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    OrthoplexError,
    PermissionDeniedError,
    StorageFullError,
    TooLargeError,
    TransportError,
    UnavailableError,
)
from orthoplex_common.results import (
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
    "AsyncClient",
    "AsyncCollection",
    "AuthenticationError",
    "BatchResult",
    "Client",
    "ClustersResult",
    "Collection",
    "CollectionInfo",
    "ConflictError",
    "GetResult",
    "Hit",
    "InvalidRequestError",
    "NearResult",
    "NotFoundError",
    "OrthoplexError",
    "PermissionDeniedError",
    "Point",
    "Quality",
    "QueryResult",
    "RangeResult",
    "ScrollResult",
    "Stats",
    "StorageFullError",
    "TooLargeError",
    "TransportError",
    "UnavailableError",
]
