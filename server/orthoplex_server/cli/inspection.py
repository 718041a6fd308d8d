"""The commands `query` and `info`."""

import json
import sys
from dataclasses import asdict
from typing import Annotated, Any

import typer
from rich.filesize import decimal

from orthoplex_client import Hit
from orthoplex_server.cli.common import (
    AsJson,
    Connection,
    Filter,
    Name,
    command,
    excerpt,
    fail,
    note,
    parsed_filter,
    printable,
    show_table,
)
from orthoplex_server.files import values

_TEXT_LENGTH = 300


def _source_of(metadata: dict[str, Any]) -> str:
    """Where a passage is from, as editors and terminals take it."""
    has_source = metadata.keys() >= {"source", "line"}
    return f"{metadata['source']}:{metadata['line']}" if has_source else ""


def _show_hits(hits: list[Hit], text_field: str | None) -> None:
    """With their texts if they have any in that field, and otherwise with all their metadata."""
    columns = {"id": [hit.id for hit in hits]}
    if hits and hits[0].score is not None:
        columns["score"] = [f"{hit.score:.3f}" for hit in hits]
    else:
        columns["distance"] = [f"{hit.distance:.6g}" for hit in hits]
    metadata = [hit.metadata or {} for hit in hits]
    if text_field and any(text_field in each for each in metadata):
        if any(sources := list(map(_source_of, metadata))):
            columns["source"] = sources
        columns["text"] = [
            excerpt(str(each.get(text_field, "")), _TEXT_LENGTH) for each in metadata
        ]
    else:
        columns["metadata"] = [
            "" if hit.metadata is None else json.dumps(hit.metadata, ensure_ascii=False)
            for hit in hits
        ]
    show_table(list(columns), zip(*columns.values(), strict=True))


@command
def query(
    name: Name,
    vector: Annotated[
        str | None, typer.Argument(help="Such as '[0.1, 0.2]', or - to read it.")
    ] = None,
    id: Annotated[
        str | None, typer.Option("--id", help="A stored point, in place of a vector.")
    ] = None,
    text: Annotated[
        str | None, typer.Option(help="Words to search for, or - to read them.")
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(help="vector, keyword or hybrid. By default, it uses all that it can."),
    ] = None,
    k: Annotated[int, typer.Option("--k", "-k", help="How many hits.")] = 10,
    filter: Filter = None,
    recall: Annotated[float | None, typer.Option(help="From 0.5 to 1.")] = None,
    as_json: AsJson = False,
    *,
    connection: Connection,
) -> None:
    """Find the best points for a text, a vector or a stored point."""
    if (vector is not None and id is not None) or (vector, id, text) == (None, None, None):
        fail("give either a vector or --id, or a --text, which may go with either")
    if vector == text == "-":
        fail("only one of the vector and --text can be read from standard input")
    text = sys.stdin.read() if text == "-" else text
    try:
        given = (
            None if vector is None else values.vector(sys.stdin.read() if vector == "-" else vector)
        )
    except ValueError as error:
        fail(f"{error}; to search for words, give them as --text")
    with connection.client() as client:
        collection = client.collection(name)
        ranking: dict[str, Any] = {"text": text, "mode": mode, "recall": recall}
        found = collection.query(given, k, id=id, filter=parsed_filter(filter), **ranking)
        text_field = None if text is None or as_json else collection.info().text_field
        if text_field and not found.hits and not collection.count({text_field: {"$exists": True}}):
            note(
                f"no point has a text in the field {text_field!r}; if the texts are in another, "
                "import them with --text-column, or change the collection's text_field"
            )
    if as_json:
        hits = [
            {"id": hit.id, "distance": hit.distance, "metadata": hit.metadata}
            | ({} if hit.score is None else {"score": hit.score})
            for hit in found.hits
        ]
        print(json.dumps({"hits": hits, "stats": asdict(found.stats)}))
    elif text is not None and not found.hits:
        note("no point matches")
    else:
        _show_hits(found.hits, text_field)


@command
def info(
    name: Annotated[
        str | None, typer.Argument(help="A collection; by default, list them all.")
    ] = None,
    as_json: AsJson = False,
    *,
    connection: Connection,
) -> None:
    """Describe the collections, or one of them."""
    with connection.client() as client:
        if name is not None:
            described = asdict(client.collection(name).info())
            if as_json:
                return print(json.dumps(described))
            chosen = {
                key: "automatic" if value is None else value
                for key, value in described.pop("index").items()
            }
            described["model"] = described["model"] or "none"
            return show_table(["", ""], (described | chosen).items())
        listed, unavailable = client.list_collections(), client.unavailable_collections()
    if as_json:
        return print(
            json.dumps({"collections": list(map(asdict, listed)), "unavailable": unavailable})
        )
    show_table(
        ["name", "points", "dim", "metric", "model", "language", "memory", "disk"],
        (
            (
                each.name,
                f"{each.count:,}",
                each.dim,
                each.metric,
                each.model or "none",
                each.language,
                decimal(each.memory_bytes),
                decimal(each.disk_bytes),
            )
            for each in listed
        ),
    )
    for reason in unavailable.values():
        print(printable(reason))
    return None
