"""The flags of `dedup`, their checks, and the order in which it searches, writes and deletes."""

import json
import math
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from orthoplex_server.cli.common import (
    AsJson,
    Connection,
    Filter,
    command,
    fail,
    note,
    parsed_filter,
    printable,
)
from orthoplex_server.cli.dedup import outputs
from orthoplex_server.cli.dedup.display import show_histogram, show_summary
from orthoplex_server.cli.dedup.in_collection import CollectionPoints
from orthoplex_server.cli.dedup.in_files import InputFile, rows_of
from orthoplex_server.cli.dedup.matches import Corpus, Match
from orthoplex_server.files.compression import compression_named
from orthoplex_server.files.source import ImportOptions
from orthoplex_server.files.writing import creating

# A model's vectors of one text differ by this much at most, with the batch that it was in.
_ROUNDING = {"cosine": 1e-9, "euclidean": 1e-5, "manhattan": 1e-4}


def _refuse(flags: dict[str, Any], reason: str) -> None:
    for flag, value in flags.items():
        if value not in (None, False):
            fail(f"{flag} {reason}")


def _check_metric(metric: str, radius: float | None) -> None:
    if metric == "dot":
        fail("dedup needs a distance, and dot is not one; a file can take --metric cosine")
    if metric == "cosine" and radius is not None and 0.5 < radius <= 1:
        note(f"--radius is a distance; for a similarity of {radius:g}, give {1 - radius:.6g}")


def _open_files(
    file: Path,
    against: Path | None,
    options: ImportOptions,
    model_name: str | None,
    stack: ExitStack,
) -> tuple[InputFile, InputFile | None]:
    if against is not None and outputs.is_same_file(file, against):
        fail("--against is the same file as --file; leave it out to compare its rows")
    model = None
    if model_name is not None:
        from orthoplex_index.embedding.models import load_model

        model = load_model(model_name)
    rows = InputFile(file, options, model, stack)
    return rows, None if against is None else InputFile(against, options, model, stack)


def _search_and_write(
    corpus: Corpus,
    radius: float,
    failure_probability: float,
    report: Path | None,
    copy: tuple[InputFile, Path] | None,
) -> tuple[list[Match], float]:
    """The files are opened first, so that no long search ends at one that cannot be written."""
    with ExitStack() as files:
        if report:
            report_file = files.enter_context(creating(report, compression_named(report.name)))
        if copy:
            output_file = files.enter_context(creating(copy[1], outputs.compression_for(*copy)))
        matches, bound = corpus.duplicates(radius, failure_probability)
        if report:
            outputs.write_report(matches, report, report_file)
        if copy:
            copy[0].copy_without(matches, output_file)
    return matches, bound


@command
def dedup(
    name: Annotated[str | None, typer.Argument(help="A collection; or give --file.")] = None,
    radius: Annotated[
        float | None,
        typer.Option(help="The distance within which two are duplicates. Omit it for a histogram."),
    ] = None,
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete the collection's duplicates.")
    ] = False,
    filter: Filter = None,
    file: Annotated[
        Path | None, typer.Option(help="A file of vectors or of text; needs no server.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="Compares a file's texts, such as all-MiniLM-L6-v2.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(help="For the kept rows, in the format of --file.")
    ] = None,
    against: Annotated[
        Path | None, typer.Option(help="Drop only the rows that are near a row of this file.")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(help="Of a file; by default its own, or cosine.")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(help="For what matched what: .jsonl, .csv or .tsv [OUTPUT.report.jsonl]."),
    ] = None,
    failure_probability: Annotated[
        float, typer.Option(help="The most chance that any one pair is missed.")
    ] = 0.01,
    as_json: AsJson = False,
    *,
    options: ImportOptions,
    connection: Connection,
) -> None:
    """Find near-duplicates in a collection or a file. The first of each is kept."""
    if (name is None) == (file is None):
        fail("give either a collection's name or --file")
    if file is None:
        of_files = {"--output": output, "--against": against, "--metric": metric, "--model": model}
        _refuse(of_files, "needs --file")
    else:
        of_collections = {"--delete": delete, "--filter": filter, "--data": connection.data}
        _refuse(of_collections, "is for a collection, not for --file")
    if radius is None:
        _refuse({"--delete": delete}, "needs --radius; leave out both to see the distances")
    elif not 0 <= radius < math.inf:
        fail(f"--radius must be a finite distance of at least 0, got {radius:g}")
    if not 0 <= failure_probability < 1:
        fail(f"--failure-probability must be at least 0 and below 1, got {failure_probability:g}")
    report = report or (output and Path(f"{output}.report.jsonl"))
    outputs.check_targets(
        {"--file": file, "--against": against}, {"--output": output, "--report": report}
    )

    with ExitStack() as stack:
        # SIGTERM unwinds as Ctrl-C does, so that temporary files are removed.
        handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        stack.callback(signal.signal, signal.SIGTERM, handler)
        corpus: Corpus
        copy = None
        if file is None:
            database = connection.client()
            stack.callback(database.close)
            collection = database.collection(str(name))
            _check_metric(collection.metric, radius)
            corpus = CollectionPoints(collection, parsed_filter(filter))
        else:
            rows, others = _open_files(file, against, options, model, stack)
            if output:
                outputs.check_format(rows, output)
                copy = rows, output
            stated = (
                others.source.findings.settings if others else {}
            ) | rows.source.findings.settings
            metric = metric or stated.get("metric", "cosine")
            _check_metric(metric, radius)
            corpus = stack.enter_context(rows_of(rows, others, metric))
        if radius is None:
            return show_histogram(corpus, as_json)
        least = _ROUNDING.get(corpus.metric, 0.0) if model else 0.0
        matches, bound = _search_and_write(
            corpus, max(radius, least), failure_probability, report, copy
        )
        if not as_json:
            show_summary(corpus, matches, radius, bound)
        ids = [match.item.id for match in matches] if delete else []
        deleted = collection.delete(ids).deleted if ids else 0

    kept = corpus.count - len(matches)
    if as_json:
        found = {"count": corpus.count, "duplicates": len(matches), "kept": kept}
        how = {"metric": corpus.metric, "radius": radius, "failure_bound": bound}
        done = {"deleted": deleted, "output": output, "report": report}
        return print(json.dumps(found | how | done, default=str))
    if report:
        print(printable(f"{report} lists each duplicate and its match"))
    if output:
        print(printable(f"wrote {kept + rows.records.without_text:,} rows to {output}"))
    elif delete:
        print(f"deleted {deleted:,} points")
    else:
        advice = "--output writes the other rows" if file else "--delete removes the duplicates"
        print(f"Nothing was changed; {advice}" + ("." if report else ", and --report lists them."))
    return None
