"""`orthoplex serve`."""

import logging
import socket
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

logger = logging.getLogger("orthoplex")


def fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(1)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        fail(f"cannot listen on {host} port {port}: {error.strerror}")


def serve(
    data: Annotated[Path, typer.Option(envvar="ORTHOPLEX_DATA", help="The data folder.")] = Path(
        "orthoplex-data"
    ),
    host: Annotated[
        str, typer.Option(envvar="ORTHOPLEX_HOST", help="The address to listen on.")
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(envvar="ORTHOPLEX_PORT", min=0, max=65535, help="0 picks a free one.")
    ] = 7420,
) -> None:
    """Run a server."""
    import uvicorn

    from orthoplex_index import OrthoplexError
    from orthoplex_server.app import create_app
    from orthoplex_server.local import LocalBackend

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.INFO)
    try:
        backend = LocalBackend(data)
    except OrthoplexError as error:
        fail(error.detail)
    listener = _listen(host, port)
    logger.info("listening on http://%s:%d", host, listener.getsockname()[1])
    config = uvicorn.Config(
        create_app(backend), loop="uvloop", http="httptools", log_level="warning", access_log=False
    )
    uvicorn.Server(config).run([listener])
