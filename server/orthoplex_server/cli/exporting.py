"""The command `export`, which writes a collection's points to a file."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from orthoplex_client import (
    CollectionInfo,
    InvalidRequestError,
    Point,
)
from orthoplex_server.cli.common import (
    AsJson,
    Connection,
    Filter,
    Name,
    command,
    fail,
    parsed_filter,
    printable,
    progress_bar,
)
from orthoplex_server.cli.loading import BATCH_BYTES, BATCH_ROWS
from orthoplex_server.files.compression import compression_named
from orthoplex_server.files.errors import FileError
from orthoplex_server.files.formats import format_named
from orthoplex_server.files.writing import WRITERS, creating

File = Annotated[Path, typer.Argument(help="It is replaced; .gz, .bz2, .xz or .zst compresses it.")]


def _import_flags(info: CollectionInfo) -> str:
    """Those that give a new collection the same settings for text."""
    flags = ["--model", info.model] if info.model else []
    flags += ["--language", info.language] if info.language != "english" else []
    flags += ["--text-column", info.text_field] if info.text_field != "text" else []
    return shlex.join(flags)


@command
def export(
    name: Name,
    file: File,
    format: Annotated[
        str | None,
        typer.Option(help="jsonl, csv, tsv, parquet or feather; by default, the suffix."),
    ] = None,
    filter: Filter = None,
    as_json: AsJson = False,
    *,
    connection: Connection,
) -> None:
    """Write a collection's points to a file. `import` reads it back exactly."""
    if (write := WRITERS.get(format_named(file, format))) is None:
        fail(
            f"export writes {', '.join(WRITERS)}: give the file one of those suffixes, or --format"
        )
    chosen, exported = parsed_filter(filter), 0
    with connection.client() as client, progress_bar() as progress:
        collection = client.collection(name)
        info = collection.info()
        task = progress.add_task("exporting", total=collection.count(chosen), points=0)

        def pages() -> Iterator[list[Point]]:
            nonlocal exported
            cursor, limit = None, min(BATCH_ROWS, 4 * BATCH_BYTES // (4 * collection.dim))
            while True:
                try:
                    page = collection.scroll(
                        chosen, limit=limit, cursor=cursor, include=["metadata", "vector"]
                    )
                except InvalidRequestError as error:
                    if error.code != "limit_exceeded" or limit == 1:
                        raise
                    limit //= 2
                    continue
                exported += len(page.points)
                progress.update(task, completed=exported, points=exported)
                yield page.points
                if (cursor := page.cursor) is None:
                    return

        try:
            with creating(file, compression_named(file.name)) as target:
                write(pages(), target, info)
        except FileError as error:
            fail(str(error))
    if as_json:
        print(json.dumps({"collection": name, "exported": exported, "metric": collection.metric}))
    else:
        print(
            f"exported {exported:,} points to {printable(str(file))}; its metric is "
            f"{collection.metric}"
        )
        if write not in (WRITERS["parquet"], WRITERS["feather"]) and (flags := _import_flags(info)):
            print(printable(f"import it with {flags}"))
