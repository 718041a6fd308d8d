"""`orthoplex backup`, `restore` and `verify`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from orthoplex_server.cli.common import AsJson, Connection, Name, command, fail, printable
from orthoplex_server.cli.serve import DEFAULT_DATA, Data

Archive = Annotated[Path, typer.Argument(help="The backup file.", dir_okay=False)]


@command
def backup(name: Name, file: Archive, *, connection: Connection) -> None:
    """Save a collection to a file, while the server goes on."""
    with connection.client() as client:
        client.collection(name).backup(file)
    print(f"saved {name} to {printable(str(file))} ({file.stat().st_size:,} bytes)")


@command
def restore(
    name: Name,
    file: Archive,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace a collection of that name.")
    ] = False,
    *,
    connection: Connection,
) -> None:
    """Make a collection from a backup."""
    with connection.client() as client:
        if not replace and name in [each.name for each in client.list_collections()]:
            fail(f"the collection {name!r} exists; give --replace, or another name")
        restored = client.restore_collection(name, file, replace=replace)
        print(f"restored {restored.count():,} points to {name}")


@command
def verify(
    folder: Annotated[Path | None, typer.Argument(help="The same as --data.")] = None,
    data: Data = DEFAULT_DATA,
    as_json: AsJson = False,
) -> None:
    """Check every page and checksum of a data folder. Its server must be stopped."""
    from orthoplex_index.verification import verify_folder

    verdicts = list(verify_folder(folder or data))
    if as_json:
        print(json.dumps([asdict(each) for each in verdicts]))
    else:
        for each in verdicts:
            print(f"{each.name}: {printable(each.problem or f'ok, {each.count:,} points')}")
    if bad := [each.name for each in verdicts if each.problem]:
        fail(f"damaged: {', '.join(bad)}")
