"""A LangChain vector store. It needs the extra `langchain`."""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError as error:
    raise ImportError(
        "this module needs langchain-core: install the extra orthoplex[langchain]"
    ) from error

from orthoplex_client.client import Client
from orthoplex_client.errors import InvalidRequestError, NotFoundError

__all__ = ["OrthoplexVectorStore"]

_TEXT = "page_content"

_RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: max(1 - distance, 0.0),
    "dot": lambda distance: (1 - math.tanh(distance / 2)) / 2,
}


def _document(point: Any) -> Document:
    metadata = dict(point.metadata or {})
    return Document(str(metadata.pop(_TEXT, "")), id=point.id, metadata=metadata)


class OrthoplexVectorStore(VectorStore):
    """`database` is a `Client` or an embedded `Database`; by default, a client of the local server.

    The collection is made at the first write. A text is kept in its point's metadata, under
    `page_content`. Searches take Orthoplex's `filter` and `recall`, and a score is a distance.
    """

    def __init__(
        self,
        embedding: Embeddings,
        collection: str = "langchain",
        database: Any = None,
        metric: str = "cosine",
    ) -> None:
        self._embedding, self._name, self._metric = embedding, collection, metric
        self._database = Client() if database is None else database
        self._opened: Any = None

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def _existing(self) -> Any:
        if self._opened is None:
            with suppress(NotFoundError):
                self._opened = self._database.collection(self._name)
        return self._opened

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        if not (texts := list(texts)):
            return []
        if any(_TEXT in each for each in metadatas or ()):
            raise InvalidRequestError(f"the metadata key {_TEXT!r} is taken by the text itself")
        keys = [id or str(uuid.uuid4()) for id in ids or [""] * len(texts)]
        pairs = zip(metadatas or [{}] * len(texts), texts, strict=True)
        metadata, vectors = (
            [{**each, _TEXT: text} for each, text in pairs],
            self._embedding.embed_documents(texts),
        )
        if self._existing() is None:
            self._opened = self._database.create_collection(
                self._name, len(vectors[0]), self._metric
            )
        self._opened.upsert(keys, vectors, metadata)
        return keys

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """By `ids`, or by a `filter`."""
        if self._existing() is not None:
            self._opened.delete(ids, **kwargs)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return [] if self._existing() is None else list(map(_document, self._opened.get(ids)))

    def _hits(self, vector: list[float], k: int, **options: Any) -> list[Any]:
        return [] if self._existing() is None else self._opened.query(vector, k, **options).hits

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        hits = self._hits(self._embedding.embed_query(query), k, **kwargs)
        return [(_document(hit), hit.distance) for hit in hits]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return list(map(_document, self._hits(embedding, k, **kwargs)))

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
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
        hits = self._hits(embedding, fetch_k, include=["metadata", "vector"], **kwargs)
        chosen = maximal_marginal_relevance(
            np.array(embedding), [hit.vector for hit in hits], lambda_mult, k
        )
        return [_document(hits[at]) for at in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        metric = self._metric if self._existing() is None else self._opened.metric
        return _RELEVANCE.get(metric, lambda distance: 1 / (1 + distance))
