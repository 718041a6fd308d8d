"""The opening of backup files, which `orthoplex_common` defines for the client and the engine."""

from orthoplex_common.files import File, reading, writing

__all__ = ["File", "reading", "writing"]
