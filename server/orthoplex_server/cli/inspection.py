"""The commands `query` and `info`."""

import json
import sys
from dataclasses import asdict
from typing import Annotated

import typer
from rich.filesize import decimal

from orthoplex_server.cli.common import (
    AsJson,
    Connection,
    Filter,
    Name,
    command,
    fail,
    parsed_filter,
    printable,
    show_table,
)
from orthoplex_server.files import values


@command
def query(
    name: Name,
    vector: Annotated[
        str | None, typer.Argument(help="Such as '[0.1, 0.2]', or - to read it.")
    ] = None,
    id: Annotated[
        str | None, typer.Option("--id", help="A stored point, in place of a vector.")
    ] = None,
    k: Annotated[int, typer.Option("--k", "-k", help="How many hits.")] = 10,
    filter: Filter = None,
    recall: Annotated[float | None, typer.Option(help="From 0.5 to 1.")] = None,
    as_json: AsJson = False,
    *,
    connection: Connection,
) -> None:
    """Find the nearest points to a vector, or to a stored point."""
    if (vector is None) == (id is None):
        fail("give either a vector or --id")
    try:
        given = (
            None if vector is None else values.vector(sys.stdin.read() if vector == "-" else vector)
        )
    except ValueError as error:
        fail(str(error))
    with connection.client() as client:
        found = client.collection(name).query(
            given, k, id=id, filter=parsed_filter(filter), recall=recall
        )
    if as_json:
        hits = [
            {"id": hit.id, "distance": hit.distance, "metadata": hit.metadata} for hit in found.hits
        ]
        print(json.dumps({"hits": hits, "stats": asdict(found.stats)}))
        return
    texts = (
        "" if hit.metadata is None else json.dumps(hit.metadata, ensure_ascii=False)
        for hit in found.hits
    )
    show_table(
        ["id", "distance", "metadata"],
        (
            (hit.id, f"{hit.distance:.6g}", text)
            for hit, text in zip(found.hits, texts, strict=True)
        ),
    )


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
            return show_table(["", ""], (described | chosen).items())
        listed, unavailable = client.list_collections(), client.unavailable_collections()
    if as_json:
        return print(
            json.dumps({"collections": list(map(asdict, listed)), "unavailable": unavailable})
        )
    show_table(
        ["name", "points", "dim", "metric", "memory", "disk"],
        (
            (
                each.name,
                f"{each.count:,}",
                each.dim,
                each.metric,
                decimal(each.memory_bytes),
                decimal(each.disk_bytes),
            )
            for each in listed
        ),
    )
    for reason in unavailable.values():
        print(printable(reason))
    return None
