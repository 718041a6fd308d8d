"""The commands `import` and `export`, which move points between files and a server."""

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from orthoplex_client import (
    Client,
    Collection,
    InvalidRequestError,
    NotFoundError,
    OrthoplexError,
    Point,
)
from orthoplex_server.cli.common import (
    AsJson,
    Connection,
    Filter,
    Name,
    command,
    fail,
    note,
    parsed_filter,
    printable,
    progress_bar,
    sentence,
)
from orthoplex_server.cli.loading import BATCH_BYTES, BATCH_ROWS, Loader
from orthoplex_server.files.reading import format_named, read_rows
from orthoplex_server.files.source import FileError, ImportOptions, Row, Source
from orthoplex_server.files.writing import WRITERS, creating

File = Annotated[Path, typer.Argument(help="The file; it may be gzipped.")]


def _target(
    client: Client, name: str, first: Row, metric: str | None, stated: str | None
) -> Collection:
    try:
        collection = client.collection(name)
    except NotFoundError:
        return client.create_collection(name, len(first.vector), metric or stated or "cosine")
    if metric not in (None, collection.metric):
        fail(f"the collection {name!r} exists with the metric {collection.metric}, not {metric}")
    if first.id is None and collection.count():
        note(
            "rows are numbered from 0, and replace points with those ids; --id-prefix "
            "keeps them apart"
        )
    return collection


@command
def import_file(
    name: Name,
    file: File,
    metric: Annotated[
        str | None, typer.Option(help="Of a new collection; the file's own, or cosine.")
    ] = None,
    id_prefix: Annotated[str, typer.Option(help="Goes before every id.")] = "",
    as_json: AsJson = False,
    *,
    options: ImportOptions,
    connection: Connection,
) -> None:
    """Load a file of vectors, creating the collection if need be."""
    loader = Loader(id_prefix)
    try:
        source = Source(file, options, note)
        if (first := next(rows := read_rows(source), None)) is None:
            raise FileError("it holds no vectors")
        with connection.client() as client, progress_bar() as progress:
            collection, task = (
                _target(client, name, first, metric, source.metric),
                progress.add_task("importing", total=1, points=0),
            )
            loader.load(
                collection,
                chain([first], rows),
                lambda: progress.update(task, completed=source.fraction(), points=loader.written),
            )
            count = int(collection.count())
    except (FileError, OrthoplexError) as error:
        if isinstance(error, OrthoplexError) and not loader.written:
            raise
        written = (
            f"The {loader.written:,} rows before that were" if loader.written else "Nothing was"
        )
        fail(f"{file}: {sentence(error)} {written} written.")
    if as_json:
        print(
            json.dumps(
                {
                    "collection": name,
                    "imported": loader.written,
                    "count": count,
                    "dim": collection.dim,
                    "metric": collection.metric,
                }
            )
        )
    else:
        print(
            f"imported {loader.written:,} rows; {name} holds {count:,} points "
            f"({collection.dim} dimensions, {collection.metric})"
        )


@command
def export(
    name: Name,
    file: File,
    format: Annotated[
        str | None, typer.Option(help="jsonl, csv, tsv or parquet; by default, the suffix.")
    ] = None,
    filter: Filter = None,
    as_json: AsJson = False,
    *,
    connection: Connection,
) -> None:
    """Write a collection's points to a file that `import` reads back exactly."""
    if (write := WRITERS.get(format_named(file, format))) is None:
        fail(
            f"export writes {', '.join(WRITERS)}: give the file one of those suffixes, or --format"
        )
    chosen, exported = parsed_filter(filter), 0
    with connection.client() as client, progress_bar() as progress:
        collection = client.collection(name)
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
            with creating(file, zipped=file.suffix == ".gz") as target:
                write(pages(), target, collection.metric)
        except FileError as error:
            fail(str(error))
    if as_json:
        print(json.dumps({"collection": name, "exported": exported, "metric": collection.metric}))
    else:
        print(
            f"exported {exported:,} points to {printable(str(file))}; its metric is "
            f"{collection.metric}"
        )
