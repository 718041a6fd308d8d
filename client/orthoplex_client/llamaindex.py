"""A LlamaIndex vector store. It needs the extra `llamaindex`."""

import asyncio
import json
from collections.abc import Sequence
from typing import Any

try:
    from llama_index.core.bridge.pydantic import PrivateAttr
    from llama_index.core.schema import BaseNode, Document, MetadataMode, TextNode
    from llama_index.core.vector_stores.types import (
        BasePydanticVectorStore,
        FilterCondition,
        FilterOperator,
        MetadataFilter,
        MetadataFilters,
        VectorStoreQuery,
        VectorStoreQueryMode,
        VectorStoreQueryResult,
    )
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict
except ImportError as error:
    raise ImportError(
        "this module needs llama-index-core: install the extra orthoplex[llamaindex], "
        'by `pip install ".[llamaindex]"` in its source'
    ) from error

from orthoplex_client.errors import InvalidRequestError
from orthoplex_client.text_store import (
    EVERY_POINT,
    PAGE_CONTENT,
    Json,
    OpenTexts,
    TextStore,
    all_of,
    relevance,
    unaliased,
)

__all__ = ["OrthoplexVectorStore"]

_DEFAULTS = {"collection": "llamaindex", "metric": "cosine"}
_NODE, _SOURCE = "_node_content", "ref_doc_id"
_NESTED = "_nested_keys"  # filters cannot tell an object, or a list of them, from an empty list
_MAX_VALUES_TO_MATCH = 10_000
_MODES = {
    "default": "vector",
    "mmr": "vector",
    "hybrid": "hybrid",
    "text_search": "keyword",
    "sparse": "keyword",
}
_ON_ONE_VALUE = {
    FilterOperator.EQ: "$eq",
    FilterOperator.NE: "$ne",
    FilterOperator.GT: "$gt",
    FilterOperator.GTE: "$gte",
    FilterOperator.LT: "$lt",
    FilterOperator.LTE: "$lte",
    FilterOperator.CONTAINS: "$contains",
    FilterOperator.TEXT_MATCH: "$contains",
}
_ON_A_LIST = {FilterOperator.IN: "$in", FilterOperator.ANY: "$in", FilterOperator.NIN: "$nin"}


def _refusal(filter: MetadataFilter, problem: str) -> InvalidRequestError:
    where = f"{filter.operator.name} on {filter.key!r}"
    return InvalidRequestError(f"the filter {where} {problem}", "invalid_filter")


def _containing_in_any_case(filter: MetadataFilter, texts: OpenTexts) -> list[str]:
    """`$contains` heeds case, so the field's distinct values are fetched and compared here."""
    if not isinstance(filter.value, str):
        raise _refusal(filter, f"needs a string, got {filter.value!r}")
    facets = texts.collection.facets(filter.key, limit=_MAX_VALUES_TO_MATCH + 1).values
    if len(facets) > _MAX_VALUES_TO_MATCH:
        by_words = {"filter": {filter.key: {"$match": filter.value}}}
        raise _refusal(
            filter,
            f"works on up to {_MAX_VALUES_TO_MATCH:,} distinct values; use TEXT_MATCH, or whole "
            f"words with vector_store_kwargs={by_words}",
        )
    strings = (each.value for each in facets if isinstance(each.value, str))
    return [each for each in strings if filter.value.lower() in each.lower()]


def _condition(filter: MetadataFilter, texts: OpenTexts) -> Json:
    key, operator, value = filter.key, filter.operator, filter.value
    values = value if isinstance(value, list) else [value]
    if operator in _ON_ONE_VALUE:
        if isinstance(value, list):
            raise _refusal(filter, "takes one value; IN, NIN, ANY and ALL take a list")
        return {key: {_ON_ONE_VALUE[operator]: value}}
    if operator in _ON_A_LIST:
        return {key: {_ON_A_LIST[operator]: values}}
    if operator == FilterOperator.ALL:
        return {"$and": [{key: each} for each in values] or [{key: {"$exists": True}}]}
    if operator == FilterOperator.IS_EMPTY:
        return {"$not": {"$or": [{key: {"$except": [""]}}, {_NESTED: key}]}}
    if operator == FilterOperator.TEXT_MATCH_INSENSITIVE:
        return {key: {"$in": _containing_in_any_case(filter, texts)}}
    raise _refusal(filter, "is not supported")


def _translated(filters: MetadataFilters | MetadataFilter | None, texts: OpenTexts) -> Json | None:
    """None if there is no condition."""
    if not isinstance(filters, MetadataFilters):
        return None if filters is None else _condition(filters, texts)
    if not (parts := [part for each in filters.filters if (part := _translated(each, texts))]):
        return None
    if filters.condition == FilterCondition.NOT:
        return {"$not": {"$or": parts}}
    return {"$or" if filters.condition == FilterCondition.OR else "$and": parts}


def _among(key: str, values: Sequence[str] | None) -> Json | None:
    return None if values is None else {key: {"$in": list(values)}}


def _is_nested(value: Any) -> bool:
    if isinstance(value, list):
        return any(each in (None, "") or isinstance(each, dict | list) for each in value)
    return isinstance(value, dict)


def _metadata(node: BaseNode, field: str) -> Json:
    """The node whole, as JSON, and beside it the text and the metadata, for filters to see."""
    stored = node_to_metadata_dict(node, remove_text=True)
    own = json.loads(stored[_NODE])["metadata"]
    stored |= {key: own[key] for key in ("doc_id", "document_id") if key in own}
    stored[_SOURCE] = node.ref_doc_id or (node.node_id if isinstance(node, Document) else None)
    if nested := [key for key, value in own.items() if _is_nested(value)]:
        stored[_NESTED] = nested
    stored.pop(PAGE_CONTENT, None)  # it would be read as the text
    return stored | {field: node.get_content(MetadataMode.NONE)}


def _node(texts: OpenTexts, point: Any) -> BaseNode:
    text, metadata = texts.split(point)
    if _NODE not in metadata:  # it was imported, or written by another program
        return TextNode(id_=point.id, text=text, metadata=metadata)
    return metadata_dict_to_node(metadata, text or None)


class OrthoplexVectorStore(BasePydanticVectorStore):
    """`database` is a URL, a folder's path, a `Client` or a `Database`; by default, a local server.

    The collection is made at the first write. The other `options` are `api_key`, `language`,
    `text_field`, `must_exist`, and a `model`, whose vectors then replace those of LlamaIndex.
    """

    stores_text: bool = True
    _store: TextStore = PrivateAttr()

    def __init__(
        self,
        collection: str = "llamaindex",
        database: Any = None,
        metric: str = "cosine",
        **options: Any,
    ) -> None:
        given = unaliased(
            options, _DEFAULTS, collection=collection, database=database, metric=metric
        )
        super().__init__(stores_text=True, is_embedding_query="model" not in given)
        self._store = TextStore(new_field="text", **given)

    @classmethod
    def class_name(cls) -> str:
        return "OrthoplexVectorStore"

    @property
    def client(self) -> Any:
        return self._store.database

    def close(self) -> None:
        """Close the database, if the store opened it from a URL or a path."""
        self._store.close()

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        if not (ids := [each.node_id for each in nodes]):
            return []
        vectors = None
        if self.is_embedding_query and any(each.embedding is not None for each in nodes):
            vectors = [each.get_embedding() for each in nodes]
        into = self._store.created(vectors)
        into.write(ids, vectors, [_metadata(each, into.field()) for each in nodes], kwargs)
        return ids

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """`kwargs` are options of Orthoplex's `query`, and `mmr_threshold`."""
        asked = VectorStoreQueryMode(query.mode).value
        if (mode := _MODES.get(asked)) is None:
            raise InvalidRequestError(
                f"the query mode {asked} is not supported; use one of {', '.join(_MODES)}"
            )
        if (texts := self._store.existing()) is None:
            return VectorStoreQueryResult([], [], [])
        options = {name: each for name, each in kwargs.items() if not name.startswith("mmr_")}
        if asked == "mmr":
            threshold = kwargs.get("mmr_threshold", query.mmr_threshold)
            options.setdefault("diversity", 0.5 if threshold is None else 1 - threshold)
        if mode == "hybrid" and query.alpha is not None:
            options.setdefault("keyword_weight", 1 - query.alpha)
        options["filter"] = all_of(
            options.get("filter"),
            _translated(query.filters, texts),
            _among("$id", query.node_ids or None),  # a retriever sends [] to mean all
            _among(_SOURCE, query.doc_ids or None),
        )
        top_k = {"hybrid": query.hybrid_top_k, "keyword": query.sparse_top_k}.get(mode)
        vector = query.query_embedding if self.is_embedding_query else None
        hits = texts.search(
            vector, query.query_str, top_k or query.similarity_top_k, mode, **options
        )
        return VectorStoreQueryResult(
            [_node(texts, hit) for hit in hits],
            [relevance(hit, mode, texts.info.metric) for hit in hits],
            [hit.id for hit in hits],
        )

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """Those that meet both, with their embeddings, in the order of `node_ids`."""
        if (texts := self._store.existing()) is None:
            return []
        filter = all_of(_among("$id", node_ids), _translated(filters, texts))
        nodes = {}
        for point in texts.collection.iterate(filter, include=["metadata", "vector"]):
            nodes[point.id] = _node(texts, point)
            nodes[point.id].embedding = point.vector.tolist()
        return [nodes[each] for each in dict.fromkeys(node_ids or nodes) if each in nodes]

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Delete the nodes of one document."""
        if (texts := self._store.existing()) is not None:
            texts.collection.delete(filter={_SOURCE: str(ref_doc_id)})

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Delete those that meet both."""
        if (texts := self._store.existing()) is None:
            return
        if (filter := all_of(_among("$id", node_ids), _translated(filters, texts))) is None:
            raise InvalidRequestError("delete_nodes takes node_ids or filters; clear deletes all")
        texts.collection.delete(filter=filter)

    def clear(self) -> None:
        """Delete every node. The collection keeps its settings."""
        if (texts := self._store.existing()) is not None:
            texts.collection.delete(filter=EVERY_POINT)

    # The inherited async methods would block the event loop.

    async def async_add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        return await asyncio.to_thread(self.add, nodes, **kwargs)

    async def aquery(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        return await asyncio.to_thread(self.query, query, **kwargs)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def adelete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id)

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters)

    async def aclear(self) -> None:
        await asyncio.to_thread(self.clear)
