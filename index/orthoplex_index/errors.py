"""The engine's exceptions, which `orthoplex_common` defines, and their recurring messages."""

from orthoplex_common.errors import (
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    OrthoplexError,
    StorageFullError,
    UnavailableError,
)

__all__ = [
    "ConflictError",
    "InvalidRequestError",
    "NotFoundError",
    "OrthoplexError",
    "StorageFullError",
    "UnavailableError",
    "closed",
    "folder_removed",
    "forked",
    "name_taken",
    "reply_too_large",
    "shown",
]


def closed() -> UnavailableError:
    return UnavailableError("the database is closed", "closed")


def forked() -> UnavailableError:
    return UnavailableError(
        "this database was opened before a fork, and only the parent process may use it; "
        "to share it, use threads, or `orthoplex serve` and a Client in each process",
        "forked",
    )


def folder_removed(path: object) -> UnavailableError:
    return UnavailableError(
        f"{path} was removed, moved or replaced while it was open; open a new Database",
        "folder_removed",
    )


def name_taken(name: str) -> ConflictError:
    detail = f"the collection {name!r} exists; ask to replace it, or use another name"
    return ConflictError(detail, "collection_exists")


def reply_too_large(part: str, most_bytes: float) -> InvalidRequestError:
    return InvalidRequestError(
        f"the reply would hold over {most_bytes:,.0f} bytes of {part}; "
        "ask for fewer points, or include less",
        "limit_exceeded",
    )


def shown(value: object) -> str:
    """A user's value for a message: quoted, escaped and short."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # an integer of thousands of digits, or deep nesting
        return f"a very large {type(value).__name__}"
    return text if len(text) <= 80 else text[:77] + "..."
