"""A route that FastAPI documents as usual, but that is served without its machinery.

FastAPI's dependency solving, validation and encoding take several times as long as a search. Here
the raw body goes straight into its pydantic model, and the reply straight into orjson.
"""

import logging
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, get_type_hints

import orjson
from fastapi import FastAPI
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from orthoplex_index import OrthoplexError
from orthoplex_server import problems
from orthoplex_server.access import Access, Right
from orthoplex_server.bodies import Bodies
from orthoplex_server.metrics import Metrics
from orthoplex_server.repeats import RecentWrites

logger = logging.getLogger("orthoplex")

Endpoint = TypeVar("Endpoint", bound=Callable[..., Any])


def only_reads(endpoint: Endpoint) -> Endpoint:
    """An endpoint that is not marked needs the full key."""
    vars(endpoint)["right"] = Right.READ
    return endpoint


def public(endpoint: Endpoint) -> Endpoint:
    vars(endpoint)["right"] = Right.NONE
    return endpoint


def json_reply(content: Any, status: int = 200) -> Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, media_type="application/json")


@dataclass(frozen=True)
class Guards:
    access: Access
    bodies: Bodies
    metrics: Metrics
    writes: RecentWrites


class LeanRoute(APIRoute):
    """An endpoint may take `request`, path parameters, and a model named `body`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        endpoint, hints, name = self.endpoint, get_type_hints(self.endpoint), self.name
        model, takes_request = hints.get("body"), "request" in hints
        needed = getattr(endpoint, "right", Right.WRITE)
        if needed is not Right.NONE:
            self.openapi_extra = {"security": [{}, {"key": []}], **(self.openapi_extra or {})}

        async def answer(request: Request, guards: Guards) -> Response:
            guards.access.check(request.headers, needed, model is not None)
            arguments, weight = dict(request.path_params), 0
            if takes_request:
                arguments["request"] = request
            if model is not None:
                arguments["body"], weight = await guards.bodies.read(model, request)
            try:
                if needed is not Right.WRITE:
                    return await call(arguments, guards)
                if model is None and not takes_request:
                    await guards.bodies.skip(request)
                return await guards.writes.once(request, partial(call, arguments, guards))
            finally:
                guards.bodies.release(weight)

        async def call(arguments: dict[str, Any], guards: Guards) -> Response:
            reply = await endpoint(**arguments)
            if isinstance(reply, Response):
                return reply
            guards.metrics.count_candidates(reply)
            return json_reply(reply)

        async def handler(request: Request) -> Response:
            guards, started, status = request.app.state.guards, time.perf_counter(), 500
            try:
                try:
                    response = await answer(request, guards)
                except (OrthoplexError, ClientDisconnect) as error:
                    response = await problems.handle(request, error)
                status = response.status_code
                return response
            finally:
                seconds = time.perf_counter() - started
                guards.metrics.time_request(name, status, seconds)
                if logger.isEnabledFor(logging.DEBUG):
                    fields = {"route": name, "path": request.scope["path"], "status": status}
                    logger.debug("request", extra=fields | {"seconds": round(seconds, 6)})

        return handler


def allow_head(app: FastAPI) -> None:
    """HEAD wherever there is GET. The schema is made first, or it would list those routes twice."""
    app.openapi()
    for route in app.routes:
        if isinstance(route, LeanRoute) and route.methods == {"GET"}:
            route.methods.add("HEAD")


class FastLane:
    """Takes the busiest route straight to its handler, past FastAPI's router and middleware."""

    def __init__(self, app: ASGIApp, route: LeanRoute) -> None:
        self._app, self._pattern, self._handler = app, route.path_regex, route.get_route_handler()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST" or not (match := self._pattern.match(scope["path"])):
            return await self._app(scope, receive, send)
        scope["app"], scope["path_params"] = self._app, match.groupdict()
        request = Request(scope, receive)
        try:
            response = await self._handler(request)
        except Exception as error:
            logger.exception("a request failed")
            response = await problems.handle(request, error)
        return await response(scope, receive, send)
