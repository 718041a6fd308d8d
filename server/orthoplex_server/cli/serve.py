"""`orthoplex serve`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from orthoplex_server.cli.common import command
from orthoplex_server.options import AccessOptions, LimitOptions, ListenOptions, LogOptions

Data = Annotated[Path, typer.Option(envvar="ORTHOPLEX_DATA", help="The data folder.")]
DEFAULT_DATA = Path("orthoplex-data")


@command
def serve(
    *,
    data: Data = DEFAULT_DATA,
    listen: ListenOptions,
    access: AccessOptions,
    logs: LogOptions,
    bounds: LimitOptions,
) -> None:
    """Run a server."""
    from orthoplex_server.local import LocalBackend
    from orthoplex_server.running import run

    run(partial(LocalBackend, data), listen, access, logs, bounds)
