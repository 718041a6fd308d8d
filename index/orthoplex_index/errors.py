"""The exception tree. `orthoplex_client` raises the same names for the same causes."""


class OrthoplexError(Exception):
    """`code` is stable and meant for programs; `detail` names the cause and the item at fault."""

    code = "internal_error"

    def __init__(self, detail: str, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail = detail
        if code is not None:
            self.code = code


class InvalidRequestError(OrthoplexError, ValueError):
    """An argument was refused, and nothing was changed."""

    code = "invalid_request"


class NotFoundError(OrthoplexError, LookupError):
    """There is no such collection or point."""

    code = "not_found"


class ConflictError(OrthoplexError):
    """A collection exists with other settings, or another process holds the folder."""

    code = "conflict"


class UnavailableError(OrthoplexError):
    """The database is closed, removed or a parent process's; or a file is damaged or too new."""

    code = "unavailable"


class StorageFullError(OrthoplexError):
    """The disk is full. The write changed nothing, and reads go on."""

    code = "storage_full"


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
