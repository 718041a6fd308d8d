"""The commands `backup`, `restore` and `verify`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orthoplex_server.cli.common import AsJson, Connection, Name, command, fail, printable
from orthoplex_server.cli.serve import DEFAULT_DATA, Data

if TYPE_CHECKING:
    from orthoplex_index.maintenance.salvage import Salvage

_SHOWN_IDS = 10

Archive = Annotated[Path, typer.Argument(help="The backup file.", dir_okay=False)]


@command
def backup(name: Name, file: Archive, *, connection: Connection) -> None:
    """Save a collection to a file. Any file of that name is replaced."""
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
    with connection.client(may_create=True) as client:
        if not replace and name in [each.name for each in client.list_collections()]:
            fail(f"the collection {name!r} exists; give --replace, or another name")
        restored = client.restore_collection(name, file, replace=replace)
        print(f"restored {restored.count():,} points to {name}")


def _salvage_report(salvage: "Salvage") -> Iterator[str]:
    yield f"saved {salvage.saved:,} points to {salvage.file}"
    for ids, what in (
        (salvage.lost, "not saved, as their vector or metadata is damaged"),
        (salvage.presumed_deleted, "not saved, as they seem to have been deleted"),
        (
            salvage.maybe_outdated,
            "saved, but may have been deleted, replaced or never acknowledged",
        ),
        (salvage.maybe_without_metadata, "saved without metadata, but may have had some"),
    ):
        if ids:
            more = " and more, which --json lists" if len(ids) > _SHOWN_IDS else ""
            yield f"{len(ids):,} {what}: {', '.join(map(repr, ids[:_SHOWN_IDS]))}{more}"
    if salvage.lost_without_id:
        yield f"{salvage.lost_without_id:,} not saved, as their ids are lost"
    if salvage.may_lack_last_writes:
        yield "the count of rows is lost, so more points may be missing, above all the newest"
    if salvage.may_have_old_settings:
        yield "the target recall and the index settings may be earlier ones"
    if salvage.assumed_settings:
        yield f"its settings are lost; assumed {salvage.assumed_settings}, which --metric changes"


@command
def verify(
    folder: Annotated[Path | None, typer.Argument(help="The same as --data.")] = None,
    data: Data = DEFAULT_DATA,
    as_json: AsJson = False,
    salvage: Annotated[
        bool,
        typer.Option(
            "--salvage", help="Save what survives of each damaged collection as a backup."
        ),
    ] = False,
    output: Annotated[
        Path, typer.Option(help="The folder for those backups.", file_okay=False)
    ] = Path(),
    metric: Annotated[
        str | None, typer.Option(help="The metric of a collection whose settings are lost.")
    ] = None,
) -> None:
    """Check every page and checksum of a data folder. Its server must be stopped."""
    from orthoplex_index.maintenance.verification import verify_folder

    verdicts = list(verify_folder(folder or data, output if salvage else None, metric))
    if as_json:
        described = [asdict(each) for each in verdicts]
        if not salvage:
            for entry in described:
                del entry["salvage"]
        print(json.dumps(described))
    else:
        for each in verdicts:
            print(f"{each.name}: {printable(each.problem or f'ok, {each.count:,} points')}")
            for line in _salvage_report(each.salvage) if each.salvage else ():
                print(f"  {printable(line)}")
    if bad := [each.name for each in verdicts if each.problem]:
        fail(f"damaged: {', '.join(bad)}" + ("" if salvage else "; --salvage saves what survives"))
