"""The `orthoplex` command. The engine is slow to import, so only commands that need it do."""

from importlib.metadata import version
from typing import Annotated

import typer

from orthoplex_server.cli.backups import backup, restore, verify
from orthoplex_server.cli.serve import serve

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (serve, backup, restore, verify):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"orthoplex {version('orthoplex')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Nearest-neighbour search, with the recall that you ask for."""


def main() -> None:
    app(prog_name="orthoplex")
