"""The exception tree. `orthoplex_index` raises the same names for the same causes.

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


class OrthoplexError(Exception):
    """`code` is stable and meant for programs; `detail` names the cause and the item at fault."""

    code = "internal_error"

    def __init__(self, detail: str, code: str | None = None, status: int | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code or self.code
        self.status = status  # of the HTTP reply, if there was one


class InvalidRequestError(OrthoplexError, ValueError):
    code = "invalid_request"


class TooLargeError(InvalidRequestError):
    code = "too_large"


class AuthenticationError(OrthoplexError):
    code = "unauthenticated"


class PermissionDeniedError(OrthoplexError):
    code = "forbidden"


class NotFoundError(OrthoplexError, LookupError):
    code = "not_found"


class ConflictError(OrthoplexError):
    code = "conflict"


class StorageFullError(OrthoplexError):
    code = "storage_full"


class UnavailableError(OrthoplexError):
    code = "unavailable"


class TransportError(UnavailableError):
    """A write that ends so may or may not have been made."""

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
