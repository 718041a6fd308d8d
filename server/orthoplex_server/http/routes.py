"""The routes under /v1. Each names its request and reply, and delegates to the backend."""

from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import APIRouter, Path
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse

import orthoplex_index as engine
from orthoplex_index.schema.arguments import collection_name
from orthoplex_server.api import operations, replies
from orthoplex_server.api import query_operations as queries
from orthoplex_server.api import radius_operations as radius
from orthoplex_server.api.backend import Backend
from orthoplex_server.api.limits import Limits
from orthoplex_server.api.replies import Json
from orthoplex_server.http.bodies import bounded
from orthoplex_server.http.direct_route import json_reply, read_only

Name = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,64}$", description="The collection.")]

COLLECTION = "/v1/collections/{name}"

_ARCHIVE: dict[str, Any] = {
    "description": "A backup",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}

# Routes are tried in order, so the busiest come first.
_WITH_BODY: list[tuple[str, str, type[operations.Operation], type, str, str]] = [
    (
        "POST",
        "/query",
        queries.Query,
        replies.RankedResult,
        "search",
        "Find the k best points for a vector or a text",
    ),
    (
        "POST",
        "/query/batch",
        queries.QueryBatch,
        replies.BatchResult,
        "search",
        "Query many vectors",
    ),
    ("POST", "/near", radius.Near, replies.NearResult, "search", "Find any point near enough"),
    ("POST", "/range", radius.Range, replies.RangeResult, "search", "Find all points in a radius"),
    ("POST", "/points", operations.Upsert, replies.Upserted, "points", "Add or replace points"),
    ("PATCH", "/points", operations.Update, replies.Updated, "points", "Patch points' metadata"),
    ("POST", "/points/get", operations.Get, replies.Points, "points", "Get points by id"),
    ("POST", "/points/delete", operations.Delete, replies.Deleted, "points", "Delete points"),
    ("POST", "/points/count", operations.Count, replies.Count, "points", "Count points"),
    ("POST", "/points/scroll", operations.Scroll, replies.Page, "points", "Page through points"),
    ("POST", "/facets", operations.Facets, replies.Facets, "points", "Count a field's values"),
    (
        "POST",
        "/near/batch",
        radius.NearBatch,
        replies.NearBatchResult,
        "search",
        "Ask whether any point is near each of many vectors",
    ),
    (
        "POST",
        "/range/batch",
        radius.RangeBatch,
        replies.RangeBatchResult,
        "search",
        "Search a radius around many vectors",
    ),
    ("POST", "/pairs", radius.Pairs, replies.Pairs, "search", "Page through all close pairs"),
    ("POST", "/duplicates", radius.Duplicates, replies.Duplicates, "search", "Group duplicates"),
    ("POST", "/clusters", operations.Clusters, replies.Clusters, "search", "Cluster a sample"),
    ("PATCH", "", operations.Configure, replies.CollectionInfo, "collections", "Change settings"),
]
_WITHOUT_BODY: list[tuple[str, str, type[operations.Operation], type, str, str]] = [
    (
        "GET",
        "/quality",
        operations.Assess,
        engine.Quality,
        "collections",
        "Report recall and drift",
    ),
    (
        "GET",
        "",
        operations.Describe,
        replies.CollectionInfo,
        "collections",
        "Describe a collection",
    ),
    (
        "POST",
        "/optimize",
        operations.Optimize,
        replies.CollectionInfo,
        "collections",
        "Merge, compact and calibrate now",
    ),
]


def _endpoint(backend: Backend, kind: type[operations.Operation], has_body: bool) -> Any:
    async def with_body(name: Name, body: operations.Operation) -> Json:
        return await backend.run(name, body)

    async def without_body(name: Name) -> Json:
        return await backend.run(name, kind())

    with_body.__annotations__["body"] = kind
    endpoint = with_body if has_body else without_body
    return endpoint if kind.writes else read_only(endpoint)


def add_routes(router: APIRouter, backend: Backend, limits: Limits) -> None:
    for has_body, table in ((True, _WITH_BODY), (False, _WITHOUT_BODY)):
        for method, suffix, kind, reply, tag, summary in table:
            router.add_api_route(
                COLLECTION + suffix,
                _endpoint(backend, kind, has_body),
                methods=[method],
                response_model=reply,
                tags=[tag],
                summary=summary,
                name=kind.__name__.lower(),
            )

    @router.put(
        COLLECTION,
        response_model=replies.CollectionInfo,
        status_code=201,
        responses={200: {"model": replies.CollectionInfo, "description": "It exists already"}},
        tags=["collections"],
        summary="Create a collection",
    )
    async def create_collection(name: Name, body: operations.CollectionSettings) -> Response:
        info, is_new = await backend.create(name, body)
        return json_reply(info, 201 if is_new else 200)

    @router.delete(
        COLLECTION,
        response_model=replies.Status,
        tags=["collections"],
        summary="Delete a collection",
    )
    async def delete_collection(name: Name) -> Json:
        await backend.drop(name)
        return {"status": "deleted"}

    @router.get(
        "/v1/collections",
        response_model=replies.Collections,
        tags=["collections"],
        summary="List the collections",
    )
    @read_only
    async def list_collections() -> Json:
        return await backend.describe_all()

    @router.get(
        f"{COLLECTION}/snapshot",
        response_class=Response,
        responses={200: _ARCHIVE},
        tags=["backups"],
        summary="Download a backup",
    )
    @read_only
    async def back_up(name: Name, request: Request) -> Response:
        """The collection as it is now, streamed. Writes go on meanwhile."""
        pieces = backend.backup(name)
        first = await anext(pieces)  # so that a refusal comes before the status is sent

        async def whole() -> AsyncIterator[bytes]:
            if request.method == "HEAD":
                await pieces.aclose()
                return
            yield first
            async for piece in pieces:
                yield piece

        headers = {"Content-Disposition": f'attachment; filename="{name}.orthoplex"'}
        return StreamingResponse(whole(), headers=headers, media_type="application/octet-stream")

    @router.put(
        f"{COLLECTION}/snapshot",
        response_model=replies.CollectionInfo,
        openapi_extra={"requestBody": {"required": True, **_ARCHIVE}},
        tags=["backups"],
        summary="Restore a backup",
    )
    async def restore(name: Name, request: Request) -> Json:
        """Replaces a collection of that name, unless `If-None-Match: *` is sent."""
        archive = bounded(request, limits.max_snapshot_bytes, "max_snapshot_bytes")
        may_replace = request.headers.get("if-none-match") != "*"
        return await backend.restore(collection_name(name), archive, may_replace)
