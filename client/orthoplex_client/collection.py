"""A remote collection, sync and async. `operations` holds the methods."""

from orthoplex_client import operations
from orthoplex_client.calls import awaitable, blocking


class Collection(operations.Handle):
    """A collection on a server, from a `Client`. It has the methods of the embedded one."""

    info = blocking(operations.info)
    configure = blocking(operations.configure)
    upsert = blocking(operations.upsert)
    update_metadata = blocking(operations.update_metadata)
    delete = blocking(operations.delete)
    get = blocking(operations.get)
    count = blocking(operations.count)
    scroll = blocking(operations.scroll)
    query = blocking(operations.query)
    query_batch = blocking(operations.query_batch)
    near = blocking(operations.near)
    range = blocking(operations.within_range)
    optimize = blocking(operations.optimize)
    quality = blocking(operations.quality)
    backup = blocking(operations.backup)
    clusters = blocking(operations.clusters)


class AsyncCollection(operations.Handle):
    """A collection on a server, from an `AsyncClient`. Its methods are coroutines."""

    info = awaitable(operations.info)
    configure = awaitable(operations.configure)
    upsert = awaitable(operations.upsert)
    update_metadata = awaitable(operations.update_metadata)
    delete = awaitable(operations.delete)
    get = awaitable(operations.get)
    count = awaitable(operations.count)
    scroll = awaitable(operations.scroll)
    query = awaitable(operations.query)
    query_batch = awaitable(operations.query_batch)
    near = awaitable(operations.near)
    range = awaitable(operations.within_range)
    optimize = awaitable(operations.optimize)
    quality = awaitable(operations.quality)
    backup = awaitable(operations.backup)
    clusters = awaitable(operations.clusters)
