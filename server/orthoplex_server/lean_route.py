"""A route that FastAPI documents as usual, but that is served without its machinery.

FastAPI's dependency solving, validation and encoding take several times as long as a search. Here
the raw body goes straight into its pydantic model, and the reply straight into orjson.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, get_type_hints

import orjson
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import Response

from orthoplex_server.problems import refusal

_LARGE_BODY = 64 << 10


def json_reply(content: Any, status: int = 200) -> Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, media_type="application/json")


async def _parsed(model: type[BaseModel], request: Request) -> BaseModel:
    raw = (await request.body()).removeprefix(b"\xef\xbb\xbf") or b"{}"
    try:
        if len(raw) < _LARGE_BODY:
            return model.model_validate_json(raw)
        return await asyncio.to_thread(model.model_validate_json, raw)
    except ValidationError as error:
        raise refusal(error) from None


class LeanRoute(APIRoute):
    """An endpoint may take `request`, path parameters, and a model named `body`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        endpoint, hints = self.endpoint, get_type_hints(self.endpoint)
        model, takes_request = hints.get("body"), "request" in hints

        async def handler(request: Request) -> Response:
            arguments: dict[str, Any] = dict(request.path_params)
            if takes_request:
                arguments["request"] = request
            if model is not None:
                arguments["body"] = await _parsed(model, request)
            reply = await endpoint(**arguments)
            return reply if isinstance(reply, Response) else json_reply(reply)

        return handler
