"""A LangChain vector store. It needs the extra `langchain`."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.runnables.config import run_in_executor
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "this module needs langchain-core: install the extra orthoplex[langchain], "
        'by `pip install ".[langchain]"` in its source'
    ) from error

from orthoplex_client.errors import InvalidRequestError
from orthoplex_client.text_store import (
    EVERY_POINT,
    PAGE_CONTENT,
    OpenTexts,
    TextStore,
    relevance,
    relevance_at,
    unaliased,
)
from orthoplex_common.results import Hit

__all__ = ["OrthoplexVectorStore"]

_DEFAULTS = {"collection": "langchain", "metric": "cosine", "mode": "vector"}
_MAX_ID_BYTES = 256


class _Found(NamedTuple):
    document: Document
    hit: Hit
    relevance: float


def _document(texts: OpenTexts, point: Any) -> Document:
    text, metadata = texts.split(point)
    return Document(text, id=point.id, metadata=metadata)


def _on_stored_fields(filter: Any, texts: OpenTexts) -> Any:
    """In a filter, `page_content` means the text, wherever the collection keeps it."""
    if isinstance(filter, list):
        return [_on_stored_fields(each, texts) for each in filter]
    if not isinstance(filter, Mapping):
        return filter
    return {
        texts.field() if key == PAGE_CONTENT else key: (
            _on_stored_fields(value, texts) if key in ("$and", "$or", "$not") else value
        )
        for key, value in filter.items()
    }


def _one_for_each(name: str, given: Iterable[Any] | None, count: int) -> list[Any]:
    listed = [given] if isinstance(given, str | Mapping) else [] if given is None else [*given]
    if listed and len(listed) != count:
        raise InvalidRequestError(f"there are {count} texts but {len(listed)} {name}")
    return listed or [None] * count


class OrthoplexVectorStore(VectorStore):
    """`database` is a URL, a folder's path, a `Client` or a `Database`; by default, a local server.

    The collection is made at the first write. With no `embedding`, its own model makes the vectors.
    `mode` is `vector`, `keyword` or `hybrid`, and a search may name another. Searches take the
    options of `query`, such as `filter` and `recall`. The other `options` are `api_key`, `model`,
    `language`, `text_field` and `must_exist`.
    """

    def __init__(
        self,
        embedding: Embeddings | None = None,
        collection: str = "langchain",
        database: Any = None,
        metric: str = "cosine",
        *,
        mode: str = "vector",
        **options: Any,
    ) -> None:
        named = {"collection": collection, "database": database, "metric": metric, "mode": mode}
        given = unaliased(options, _DEFAULTS, embedding=embedding, **named)
        self._embedding: Embeddings | None = given.pop("embedding", None)
        self._mode: str = given.pop("mode")
        if self._embedding is not None and not hasattr(self._embedding, "embed_query"):
            raise InvalidRequestError(
                f"embedding must be an Embeddings object, not {type(self._embedding).__name__}; "
                "name a collection with collection=, or a built-in model with model="
            )
        self._store = TextStore(new_field=PAGE_CONTENT, **given)

    @property
    def embeddings(self) -> Embeddings | None:
        return self._embedding

    def close(self) -> None:
        """Close the database, if the store opened it from a URL or a path."""
        self._store.close()

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings | None = None,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> Self:
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids, batch_size=batch_size)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        if not (texts := [texts] if isinstance(texts, str) else list(texts)):
            return []
        metadata = [each or {} for each in _one_for_each("metadatas", metadatas, len(texts))]
        keys = [
            str(uuid.uuid4() if each in (None, "") else each)
            for each in _one_for_each("ids", ids, len(texts))
        ]
        taken = {key for each in metadata for key in each}
        if PAGE_CONTENT in taken:
            raise InvalidRequestError(f"the metadata key {PAGE_CONTENT!r} is taken by the text")
        vectors = None if self._embedding is None else self._embedding.embed_documents(texts)
        into = self._store.created(vectors)
        if (field := into.field()) in taken:
            if field != "text" or into.info.model is not None:
                raise InvalidRequestError(f"the metadata key {field!r} is taken by the text")
            field = PAGE_CONTENT  # which is read first
        pairs = zip(metadata, texts, strict=True)
        into.write(keys, vectors, [{**each, field: text} for each, text in pairs], kwargs)
        return keys

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """By `ids`, or by a `filter`."""
        if (texts := self._store.existing()) is None:
            return True
        if ids is None and not kwargs:
            raise InvalidRequestError(
                f"delete takes ids or a filter; filter={EVERY_POINT} deletes every document"
            )
        filter = _on_stored_fields(kwargs.pop("filter", None), texts)
        texts.collection.delete(ids, filter=filter, **kwargs)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        if (texts := self._store.existing()) is None:
            return []
        keys = map(str, [ids] if isinstance(ids, str) else ids)
        possible = [each for each in keys if 0 < len(each.encode()) <= _MAX_ID_BYTES]
        return [_document(texts, each) for each in texts.collection.get(possible)]

    def _embedded(self, query: str, options: dict[str, Any]) -> list[float] | None:
        if self._embedding is None or (options.get("mode") or self._mode) == "keyword":
            return None
        return self._embedding.embed_query(query)

    def _search(
        self,
        vector: list[float] | None,
        k: int,
        *,
        text: str | None = None,
        mode: str | None = None,
        filter: Any = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,  # other stores need it to filter
        **options: Any,
    ) -> list[_Found]:
        if (texts := self._store.existing()) is None:
            return []
        mode = mode or ("vector" if text is None else self._mode)
        hits = texts.search(
            vector, text, k, mode, filter=_on_stored_fields(filter, texts), **options
        )
        metric = texts.info.metric
        found = [_Found(_document(texts, hit), hit, relevance(hit, mode, metric)) for hit in hits]
        return [each for each in found if each.relevance >= (score_threshold or 0)]

    def _search_text(self, query: str, k: int, options: dict[str, Any]) -> list[_Found]:
        return self._search(self._embedded(query, options), k, text=query, **options)

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return [each.document for each in self._search_text(query, k, kwargs)]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [each.document for each in self._search(embedding, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """A distance in the mode `vector`; otherwise a score, of which higher is better."""
        return [
            (document, hit.distance if hit.score is None else hit.score)
            for document, hit, _ in self._search_text(query, k, kwargs)
        ]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return [(each.document, each.relevance) for each in self._search_text(query, k, kwargs)]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        search = self._similarity_search_with_relevance_scores
        return await run_in_executor(None, search, query, k, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        texts = self._store.find()
        return partial(relevance_at, metric=texts.info.metric if texts else self._store.metric)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """With keywords or the collection's model this is `diversity`, which has no `fetch_k`."""
        if self._embedding is None or (kwargs.get("mode") or self._mode) != "vector":
            return self.similarity_search(query, k, diversity=1 - lambda_mult, **kwargs)
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        found = self._search(embedding, max(fetch_k, k), include=["metadata", "vector"], **kwargs)
        vectors: list[Any] = [each.hit.vector for each in found]
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [found[at].document for at in chosen]
