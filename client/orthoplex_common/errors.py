"""The exceptions that both the engine and the client raise."""

from typing import Any


class OrthoplexError(Exception):
    """The base of every exception that Orthoplex raises.

    `code` is stable and meant for programs; `detail` names the cause and the item at fault.
    `status` is that of the HTTP reply, or None if there was no reply.
    """

    code = "internal_error"

    def __init__(self, detail: str, code: str | None = None, status: int | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code or self.code
        self.status: int | Any = status  # Any stands for None, which some subclasses never have


class InvalidRequestError(OrthoplexError, ValueError):
    """An argument was refused, and the refused request changed nothing."""

    code = "invalid_request"


class NotFoundError(OrthoplexError, LookupError):
    """There is no such collection or point."""

    code = "not_found"


class ConflictError(OrthoplexError):
    """A collection exists with other settings, or another process holds the folder."""

    code = "conflict"


class UnavailableError(OrthoplexError):
    """The call cannot be served now.

    A server is busy or out of reach; a database is closed, removed or a parent process's; or a
    file is damaged or too new.
    """

    code = "unavailable"


class StorageFullError(OrthoplexError):
    """The disk is full. The write changed nothing, and reads go on."""

    code = "storage_full"
