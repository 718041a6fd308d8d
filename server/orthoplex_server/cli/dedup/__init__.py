"""The command `dedup`, which finds near-duplicates in a collection or in a file."""

from orthoplex_server.cli.dedup.command import dedup

__all__ = ["dedup"]
