"""The command `import`, which loads files of vectors or of text into a collection."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from orthoplex_client import CollectionInfo, NotFoundError, OrthoplexError
from orthoplex_server.cli.common import (
    AnyDatabase,
    AsJson,
    Connection,
    Name,
    command,
    counted,
    fail,
    note,
    progress_bar,
    sentence,
)
from orthoplex_server.cli.loading import AnyCollection, Loader
from orthoplex_server.cli.previewing import describe, preview, with_repeats_noted
from orthoplex_server.files.containers import STANDARD_INPUT, source_of
from orthoplex_server.files.errors import FileError, errors_at
from orthoplex_server.files.joining import divided, joined_rows
from orthoplex_server.files.prose import passage_id
from orthoplex_server.files.source import ImportOptions, Row, Source
from orthoplex_server.files.texts import GIVE_MODEL, Records, renamed

_SAME_MODEL_COSINE = 0.99
_DELETED_AT_ONCE = 500


def _existing(database: AnyDatabase, name: str, asked: Mapping[str, str]) -> CollectionInfo | None:
    try:
        info = database.collection(name).info()
    except NotFoundError:
        return None
    for setting, value in asked.items():
        if (has := getattr(info, setting) or "none") != value:
            fail(
                f"the collection {name!r} exists with the {setting} {has}, not {value}; "
                f"leave out --{setting}, or import into a new collection"
            )
    return info


def _existing_if_reachable(
    connection: Connection, name: str, asked: Mapping[str, str]
) -> CollectionInfo | None:
    """For a dry run, which needs no server and makes no folder."""
    if connection.data and not (connection.data.expanduser() / "collections").is_dir():
        return None
    try:
        with connection.client() as database:
            return _existing(database, name, asked)
    except OrthoplexError as error:
        if error.code != "no_reply":
            raise
    note(f"no server answers, so {name!r} is taken to be a new collection")
    return None


class _Inputs(NamedTuple):
    files: list[Path]
    metadata: Path | None
    options: ImportOptions

    def check(self) -> None:
        """A missing file is reported before a missing server."""
        paths = [*self.files, *filter(None, [self.metadata])]
        if paths.count(STANDARD_INPUT) > 1:
            fail("standard input can be read only once")
        for path in paths:
            if path != STANDARD_INPUT:
                path.stat()

    def open(
        self, existing: CollectionInfo | None, asked: Mapping[str, str], stack: ExitStack
    ) -> tuple[Records, Source | None]:
        """The rows, and the file of metadata that they were joined to."""
        has_model = bool(existing.model) if existing else asked.get("model", "none") != "none"
        options, of_table = divided(self.options) if self.metadata else (self.options,) * 2
        source = stack.enter_context(source_of(self.files, options, note, has_model))
        table = rows = None
        if name := self.metadata:
            with errors_at(str(name)):
                table = stack.enter_context(
                    source_of([name], of_table, lambda text: note(f"{name}: {text}"), True)
                )
            rows = joined_rows(source, table, str(name))
        remedy = f"this collection has no model, so name a new one, and {GIVE_MODEL}"
        records = Records(source, remedy if existing else GIVE_MODEL, rows, self.options)
        if not records.sample and not (existing and source.findings.is_prose):  # it was emptied
            raise FileError("it holds no text" if has_model else "it holds no vectors")
        return records, table

    def explain(self, error: Exception) -> str:
        """Among several files, the error itself names the one."""
        name = "standard input" if self.files == [STANDARD_INPUT] else self.files[0]
        return sentence(error) if self.files[1:] else f"{name}: {sentence(error)}"


def _text_column(records: Records, existing: CollectionInfo | None) -> str | None:
    """None if the rows' metadata is stored as it is, and no more is known of their text."""
    source = records.source
    if existing and not existing.model and not records.options.text_column:
        return None
    usual = existing.text_field if existing else source.findings.settings.get("text_field")
    column = records.text_field(usual, any(row.vector is None for row in records.sample))
    is_stated = usual and not existing and not records.options.text_column  # as by an export
    return None if is_stated and column != usual else column


def _new_settings(records: Records, column: str | None, asked: Mapping[str, str]) -> dict[str, Any]:
    settings: dict[str, Any] = {**records.source.findings.settings, **asked}
    if column and not column.startswith("$"):  # filters keep such names for operators
        settings["text_field"] = column
    if settings.get("model", "none") == "none":
        settings |= {"model": None, "dim": len(records.sample[0].values)}
    return settings


@contextmanager
def _created(
    database: AnyDatabase, name: str, settings: Mapping[str, Any]
) -> Iterator[AnyCollection]:
    """A new collection, which is removed if the import fails before it has a point."""
    collection = database.create_collection(name, **settings)
    try:
        yield collection
    except BaseException:
        with suppress(OrthoplexError):
            if not collection.count():
                database.delete_collection(name)
        raise


def _has_vectors_of_model(collection: AnyCollection, row: Row, id_prefix: str) -> bool:
    """The row is written without its vector, to see what the model makes of its text."""
    if len(row.values) != collection.dim:
        return False
    Loader(id_prefix).load(collection, iter([row._replace(vector=None)]), lambda: None)
    (point,) = collection.get(f"{id_prefix}{row.id}", include=["vector"]).points
    made, given = np.asarray(point.vector, float), row.values.astype(float)
    return bool(made @ given > _SAME_MODEL_COSINE * np.linalg.norm(made) * np.linalg.norm(given))


def _rows(
    records: Records, column: str | None, collection: AnyCollection, id_prefix: str
) -> Iterator[Row]:
    """The rows as the collection takes them. Vectors of two models must never mix."""
    info, source = collection.info(), records.source
    if column is None:
        return (row for _, row in records.numbered())
    numbered = records.numbered()
    if info.model:
        trials = (
            renamed(row._replace(id=row.id or str(number)), column, info.text_field)
            for number, row in enumerate(records.sample)
            if row.vector is not None and isinstance((row.metadata or {}).get(column), str)
        )
        trial = None if source.options.vector_column else next(trials, None)
        keeps_vectors = trial is None or _has_vectors_of_model(collection, trial, id_prefix)
        if not keeps_vectors:
            note(
                f"the file's vectors are not those of {info.model}, which makes new ones; "
                "naming their column with --vector-column keeps them"
            )
        numbered = records.to_embed(column, keeps_vectors)
    return (renamed(row, column, info.text_field) for _, row in numbered)


def _delete_stale(collection: AnyCollection, counts: Mapping[str, int], id_prefix: str) -> int:
    """Delete the passages beyond each document's last, which a longer version has left."""
    following = {id_prefix + passage_id(path, count + 1): path for path, count in counts.items()}
    deleted = 0
    for point in collection.get(list(following), include=[]).points if following else ():
        path = following[point.id]
        start, found = counts[path] + 1, _DELETED_AT_ONCE
        while found == _DELETED_AT_ONCE:
            ids = [id_prefix + passage_id(path, start + at) for at in range(_DELETED_AT_ONCE)]
            found = collection.delete(ids).deleted
            start, deleted = start + found, deleted + found
    return deleted


def _report(
    info: CollectionInfo, records: Records, imported: int, stale: int, as_json: bool
) -> None:
    source = records.source
    if as_json:
        done = {"collection": info.name, "imported": imported, "without_text": records.without_text}
        files = (
            {"files": len(source.findings.passage_counts), "deleted": stale}
            if source.findings.is_prose
            else {}
        )
        described = ("count", "dim", "metric", "model", "text_field", "language")
        return print(json.dumps(done | files | {key: getattr(info, key) for key in described}))
    what = counted(imported, "row")
    if source.findings.is_prose:
        documents = counted(len(source.findings.passage_counts), "file")
        what = f"{counted(imported, 'passage')} of {documents}"
    return print(
        f"imported {what}"
        + (f", and deleted {counted(stale, 'stale passage')}" if stale else "")
        + f"; {info.name} holds {counted(info.count, 'point')} "
        + f"({info.dim} dimensions, {info.metric}"
        + (f", {info.model})" if info.model else ")")
    )


def _dry_run(
    name: str,
    inputs: _Inputs,
    asked: Mapping[str, str],
    id_prefix: str,
    as_json: bool,
    connection: Connection,
) -> None:
    existing = _existing_if_reachable(connection, name, asked)
    try:
        with ExitStack() as stack:
            records, table = inputs.open(existing, asked, stack)
            column = _text_column(records, existing)
            describe(records, table, column, existing)
            if existing:
                settings = {key: getattr(existing, key) for key in ("dim", "metric", "model")}
            else:
                settings = _new_settings(records, column, asked)
            preview(name, records, column, settings, id_prefix, as_json)
    except FileError as error:
        fail(f"{inputs.explain(error)} Nothing was written.")


@command
def import_file(
    name: Name,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Files, folders or archives; - is standard input."),
    ],
    model: Annotated[
        str | None, typer.Option(help="Makes vectors from text, such as all-MiniLM-L6-v2.")
    ] = None,
    language: Annotated[
        str | None, typer.Option(help="Of a new collection's keywords; english, or 'none'.")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(help="Of a new collection; the file's own, or cosine.")
    ] = None,
    metadata: Annotated[
        Path | None, typer.Option(help="A second file, with the vectors' ids and metadata.")
    ] = None,
    id_prefix: Annotated[str, typer.Option(help="Goes before every id.")] = "",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Read and check everything, and write nothing.")
    ] = False,
    as_json: AsJson = False,
    *,
    options: ImportOptions,
    connection: Connection,
) -> None:
    """Load files of vectors or text. The collection is created if need be."""
    flags = {"model": model, "language": language and language.lower(), "metric": metric}
    asked = {setting: value for setting, value in flags.items() if value}
    loader, inputs = Loader(id_prefix), _Inputs(files, metadata, options)
    inputs.check()
    if dry_run:
        return _dry_run(name, inputs, asked, id_prefix, as_json, connection)
    try:
        with connection.client(may_create=True) as database, ExitStack() as stack:
            existing = _existing(database, name, asked)
            records, table = inputs.open(existing, asked, stack)
            source, column = records.source, _text_column(records, existing)
            if existing:
                collection = database.collection(name)
            else:
                settings = _new_settings(records, column, asked)
                collection = stack.enter_context(_created(database, name, settings))
            describe(records, table, column, existing)
            with progress_bar() as progress:
                task = progress.add_task("importing", total=1, points=0)
                loader.load(
                    collection,
                    with_repeats_noted(_rows(records, column, collection, id_prefix)),
                    lambda: progress.update(
                        task, completed=source.fraction(), points=loader.written
                    ),
                )
                if records.without_text and not loader.written:
                    raise FileError(f"its column {column!r} is empty; --text-column names another")
                stale = _delete_stale(collection, source.findings.passage_counts, id_prefix)
                info = collection.info()
                if connection.data and 2 * info.indexed < info.count:
                    # With no server, no process lives long enough to index in the background.
                    progress.update(task, description="indexing", completed=1, points=info.count)
                    collection.optimize()
    except (FileError, OrthoplexError) as error:
        if isinstance(error, OrthoplexError) and not loader.written:
            raise
        few = {0: "Nothing was", 1: "The row before that was"}
        written = few.get(loader.written, f"The {loader.written:,} rows before that were")
        fail(f"{inputs.explain(error)} {written} written.")
    return _report(info, records, loader.written, stale, as_json)
