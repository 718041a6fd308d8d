"""The embedder, which makes the vectors that a request lacks before the backend runs it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import pybase64

from orthoplex_index.concurrency.cores import available_cores
from orthoplex_index.embedding.collections import completed, embedded, radius_query
from orthoplex_index.embedding.models import is_loaded, load_model
from orthoplex_index.schema.settings import CollectionSettings, GivenSettings
from orthoplex_server.api.limits import Limits, overloaded
from orthoplex_server.api.operations import Operation, Upsert, UpsertColumns, errors_by_point
from orthoplex_server.api.query_operations import Query
from orthoplex_server.api.radius_operations import WithTarget

Result = TypeVar("Result")


def _query_with_vector(settings: CollectionSettings, query: Query, text: str) -> Query:
    vector = embedded(settings, [text], are_queries=True)
    return query.model_copy(update={"vector": pybase64.b64encode_as_string(vector.tobytes())})


def _target_as_vector(settings: CollectionSettings, search: Operation, text: str) -> Operation:
    vector = pybase64.b64encode_as_string(radius_query(settings, text).tobytes())
    return search.model_copy(update={"vector": vector, "text": None})


def _lacks_vectors(operation: Operation) -> bool:
    if isinstance(operation, Upsert):
        return any(each.vector is None for each in operation.points)
    vectors = operation.vectors if isinstance(operation, UpsertColumns) else None
    return isinstance(vectors, list) and any(each is None for each in vectors)


def _upsert_with_vectors(settings: CollectionSettings, operation: Operation) -> UpsertColumns:
    upsert = operation.compact()
    assert isinstance(upsert, UpsertColumns)
    with errors_by_point(upsert.ids):
        _, vectors, metadata = upsert.columns(settings)
    return upsert.model_copy(update={"vectors": vectors, "metadata": metadata, "texts": None})


class Embedder:
    """Models are slow, so they have threads and a queue of their own, and other requests never
    wait for them. Queries do not wait for upserts either, and waiting for a load takes no thread.
    """

    def __init__(self, limits: Limits) -> None:
        self._query_pool = ThreadPoolExecutor(available_cores(), "orthoplex-embed-query")
        self._upsert_pool = ThreadPoolExecutor(2, "orthoplex-embed-upsert")
        self._loads: dict[str, asyncio.Task[object]] = {}
        # A router counts these among all its requests, so they must leave room for the others.
        self._queued, self._max_queued = 0, max(limits.max_queued // 2, 1)

    async def settings(self, given: GivenSettings) -> CollectionSettings:
        if given.model is None:
            return completed(given)
        return await self._run(given.model, self._query_pool, partial(completed, given))

    async def with_vectors(self, settings: CollectionSettings, operation: Operation) -> Operation:
        if settings.model is None:
            return operation
        if isinstance(operation, Query):
            has_vector = operation.vector is not None or operation.id is not None
            if has_vector or operation.text is None or operation.ranking(True).mode == "keyword":
                return operation
            query = partial(_query_with_vector, settings, operation, operation.text)
            return await self._run(settings.model, self._query_pool, query)
        if isinstance(operation, WithTarget):
            if operation.text is None or operation.vector is not None or operation.id is not None:
                return operation
            search = partial(_target_as_vector, settings, operation, operation.text)
            return await self._run(settings.model, self._query_pool, search)
        if _lacks_vectors(operation):
            upsert = partial(_upsert_with_vectors, settings, operation)
            return await self._run(settings.model, self._upsert_pool, upsert)
        return operation

    async def _run(self, name: str, pool: ThreadPoolExecutor, work: Callable[[], Result]) -> Result:
        if self._queued >= self._max_queued:
            raise overloaded(f"{self._queued} requests are waiting for a model", "max_queued")
        self._queued += 1
        try:
            if not is_loaded(name):
                await asyncio.shield(self._loading(name))
            return await asyncio.get_running_loop().run_in_executor(pool, work)
        finally:
            self._queued -= 1

    def _loading(self, name: str) -> asyncio.Task[object]:
        if name not in self._loads:
            self._loads[name] = asyncio.create_task(asyncio.to_thread(load_model, name))
            self._loads[name].add_done_callback(lambda _: self._loads.pop(name))
        return self._loads[name]
