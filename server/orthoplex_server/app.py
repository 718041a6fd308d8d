"""Puts the ASGI application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from starlette.exceptions import HTTPException

from orthoplex_index import OrthoplexError, UnavailableError
from orthoplex_server import problems, replies
from orthoplex_server.backend import Backend
from orthoplex_server.lean_route import LeanRoute
from orthoplex_server.replies import Json
from orthoplex_server.routes import add_routes

_PROBLEM = {"content": {problems.MEDIA_TYPE: {"schema": replies.Problem.model_json_schema()}}}


def create_app(backend: Backend) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        await backend.start()
        yield
        await backend.stop()

    app = FastAPI(
        title="Orthoplex",
        summary="Nearest-neighbour search, with the recall that you ask for.",
        version=version("orthoplex"),
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        responses={
            "4XX": {"description": "Refused; nothing was changed", **_PROBLEM},
            "5XX": {"description": "Unavailable, or out of disk", **_PROBLEM},
        },
        exception_handlers=dict.fromkeys(
            (OrthoplexError, HTTPException, Exception), problems.handle
        ),
    )
    app.router.route_class = LeanRoute
    add_routes(app.router, backend)

    @app.get("/healthz", response_model=replies.Status, tags=["operations"])
    async def liveness() -> Json:
        return {"status": "ok"}

    @app.get("/readyz", response_model=replies.Status, tags=["operations"])
    async def readiness() -> Json:
        if (reason := backend.not_ready()) is not None:
            raise UnavailableError(reason, "not_ready")
        return {"status": "ready"}

    return app
