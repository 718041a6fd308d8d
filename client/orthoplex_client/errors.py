"""The client's exceptions, and the HTTP statuses that raise them.

Those that the engine raises too are defined in `orthoplex_common`.

OrthoplexError
├── InvalidRequestError      422, or refused before sending
│   └── TooLargeError        413
├── AuthenticationError      401
├── PermissionDeniedError    403
├── NotFoundError            404
├── ConflictError            409
├── StorageFullError         507
└── UnavailableError         429, 502, 503 and 504, after the retries
    └── TransportError       no reply, after the retries
"""

import httpx

from orthoplex_common.errors import (
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    OrthoplexError,
    StorageFullError,
    UnavailableError,
)

__all__ = [
    "AuthenticationError",
    "ConflictError",
    "InvalidRequestError",
    "NotFoundError",
    "OrthoplexError",
    "PermissionDeniedError",
    "StorageFullError",
    "TooLargeError",
    "TransportError",
    "UnavailableError",
    "add_detail",
    "error_from",
]


class TooLargeError(InvalidRequestError):
    code = "too_large"


class AuthenticationError(OrthoplexError):
    code = "unauthenticated"


class PermissionDeniedError(OrthoplexError):
    code = "forbidden"


class TransportError(UnavailableError):
    """No reply came. A write that fails in this way may or may not have been applied."""

    code = "no_reply"


_BY_STATUS: dict[int, type[OrthoplexError]] = {
    **dict.fromkeys((400, 415, 422), InvalidRequestError),
    **dict.fromkeys((429, 502, 503, 504), UnavailableError),
    401: AuthenticationError,
    403: PermissionDeniedError,
    404: NotFoundError,
    409: ConflictError,
    413: TooLargeError,
    507: StorageFullError,
}


def add_detail(error: OrthoplexError, remark: str) -> None:
    error.detail += f" ({remark})"
    error.args = (error.detail,)


def error_from(response: httpx.Response) -> OrthoplexError:
    status = response.status_code
    try:
        problem = response.json()
        detail, code = str(problem["detail"]), str(problem["code"])
    except (ValueError, KeyError, TypeError):  # a proxy's page, or another server altogether
        detail, code = f"unexpected reply {status}: {response.text[:200]!r}", None
    return _BY_STATUS.get(status, OrthoplexError)(detail, code, status)
