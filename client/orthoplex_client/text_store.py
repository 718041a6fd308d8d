"""What the LangChain and LlamaIndex stores share: a named collection of texts, made on demand."""

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from orthoplex_client.client import DEFAULT_URL, AsyncClient, Client
from orthoplex_client.errors import (
    ConflictError,
    InvalidRequestError,
    NotFoundError,
    PermissionDeniedError,
)
from orthoplex_common.results import CollectionInfo, Hit

Json = dict[str, Any]

PAGE_CONTENT = "page_content"
EVERY_POINT = {"$id": {"$exists": True}}

# What other vector stores call our arguments.
_ALIASES = {
    "collection": ("collection_name", "index_name"),
    "database": ("client", "url", "uri", "location", "path", "persist_directory", "persist_dir"),
    "text_field": ("text_key", "content_payload_key"),
    "embedding": ("embedding_function", "embeddings"),
}
_OPTIONS = ("api_key", "model", "language", "text_field", "must_exist")
_ADDRESS = re.compile(r".*://.*|[\w.-]+:\d+/?")
_SERIES = re.compile(r"\d+|_[a-z]$")  # what sets apart docs1 and docs2, or team_a and team_b


def unaliased(options: Json, defaults: Json, **named: Any) -> Json:
    """A constructor's arguments under our own names. One at its default counts as not given."""
    given = {name: each for name, each in named.items() if each != defaults.get(name)}
    for alias, value in options.items():
        name = next((name for name, aliases in _ALIASES.items() if alias in aliases), alias)
        if name not in (known := (*named, *_OPTIONS)):
            raise TypeError(f"{alias!r} is not an argument; they are {', '.join(known)}")
        if value is not None and given.setdefault(name, value) is not value:
            raise TypeError(f"{alias!r} is another name for {name!r}; give only one of them")
    return defaults | given


def all_of(*filters: Any) -> Any:
    """None if there is no condition."""
    given = [each for each in filters if each not in (None, {})]
    return {"$and": given} if len(given) > 1 else given[0] if given else None


def relevance(hit: Hit, mode: str, metric: str) -> float:
    """From 0 to 1, and higher is better."""
    if hit.score is None:
        return relevance_at(hit.distance, metric)
    return hit.score / (1 + hit.score) if mode == "keyword" else min(hit.score, 1.0)


def relevance_at(distance: float, metric: str) -> float:
    if metric == "dot":
        return (1 - math.tanh(distance / 2)) / 2
    return min(max(1 - distance, 0.0), 1.0) if metric == "cosine" else 1 / (1 + distance)


def _connect(database: Any, api_key: str | None) -> Any:
    if database is None or (isinstance(database, str) and _ADDRESS.fullmatch(database)):
        return Client(database or DEFAULT_URL, api_key)
    if api_key is not None:
        raise InvalidRequestError("api_key goes with a URL; a Client takes its own")
    if isinstance(database, str | os.PathLike):
        try:
            from orthoplex_index import Database
        except ImportError as error:
            raise ImportError(
                f"{database!r} names a folder, which needs the whole package orthoplex; "
                f"a server's URL looks like {DEFAULT_URL}"
            ) from error
        return Database(database)
    if isinstance(database, AsyncClient) or not hasattr(database, "create_collection"):
        raise InvalidRequestError(
            "database must be a URL, a folder's path, a Client or a Database, also for the async "
            f"methods; got {type(database).__name__}"
        )
    return database


def _is_misspelling(name: str, other: str) -> bool:
    """Whether they differ only in case, dashes, and one character or one swap."""
    a, b = (each.lower().replace("-", "_") for each in (name, other))
    if a != b and (max(len(a), len(b)) < 4 or _SERIES.sub("", a) == _SERIES.sub("", b)):
        return False
    while a and a[:1] == b[:1]:
        a, b = a[1:], b[1:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a == b[1::-1] + b[2:]


class OpenTexts:
    """A collection and its settings, for the length of one call."""

    def __init__(self, collection: Any, info: CollectionInfo, field: str | None) -> None:
        self.collection, self.info = collection, info
        self._given_field = self._field = field

    def field(self) -> str:
        """Where texts are written. Older LangChain collections have no `text_field` to say so."""
        if self._field is None:
            is_default = self.info.text_field == "text" and self.info.model is None
            oldest = self.collection.scroll(limit=1).points if is_default else []
            is_older = any(PAGE_CONTENT in (each.metadata or {}) for each in oldest)
            self._field = PAGE_CONTENT if is_older else self.info.text_field
        return self._field

    def text_fields(self) -> list[str]:
        """Where a point's text may be, likeliest first."""
        fields = self._given_field, PAGE_CONTENT, self.info.text_field, "text"
        return [each for each in fields if each]

    def split(self, point: Any) -> tuple[str, Json]:
        """A point's text, and the rest of its metadata."""
        metadata = dict(point.metadata or {})
        for field in self.text_fields():
            if metadata.get(field) is not None:
                return str(metadata.pop(field)), metadata
        warnings.warn(
            f"some points of {self.info.name!r} have no text under {self.info.text_field!r}; "
            f"if it is in another field of {sorted(metadata)}, name that with text_field=",
            stacklevel=2,
        )
        return "", metadata

    def write(
        self, ids: Sequence[str], vectors: Any, metadata: Sequence[Json], options: Mapping[str, Any]
    ) -> None:
        """The metadata hold the texts. Frameworks also pass on options meant for other stores."""
        if vectors is None and self.field() != self.info.text_field and self.info.model:
            raise InvalidRequestError(
                f"the model reads texts from {self.info.text_field!r}, not {self.field()!r}; "
                "leave out text_field="
            )
        known = {name: options[name] for name in ("batch_size", "progress") if name in options}
        self.collection.upsert(ids, vectors, metadata, **known)

    def search(self, vector: Any, text: str | None, k: int, mode: str, **options: Any) -> list[Hit]:
        if mode in ("keyword", "hybrid"):
            self._search_own_field()
        elif vector is not None:
            text = None
        if self.info.model and vector is not None and len(vector) != self.info.dim:
            raise InvalidRequestError(
                f"the query's embedding has {len(vector)} values, but {self.info.name!r} holds "
                f"those of the model {self.info.model!r}; to use that, give the store "
                f"model={self.info.model!r} and no embedding",
                "dimension_mismatch",
            )
        if (fields := options.get("fields")) is not None:
            listed = [fields] if isinstance(fields, str) else fields
            options["fields"] = [*listed, *self.text_fields()]
        return self.collection.query(vector, k, text=text, mode=mode, **options).hits

    def _search_own_field(self) -> None:
        """Keywords are sought in `text_field`, so an older collection has that set, once."""
        field, searched = self.field(), self.info.text_field
        if field == searched:
            return
        cause = ""
        if (field, searched, self.info.model) == (PAGE_CONTENT, "text", None):
            every = self.collection.iterate(fields=[field, searched])
            if any(list(each.metadata or ()) == [searched] for each in every):
                cause = f", other points have theirs under {searched!r}"
            else:
                with suppress(PermissionDeniedError):
                    self.info = self.collection.configure(text_field=field)
                    return
                cause = ", this API key may not change that"
        raise InvalidRequestError(
            f"the texts of {self.info.name!r} are under {field!r} but keywords are sought under "
            f"{searched!r}{cause}; call configure(text_field={field!r}) on the collection, "
            f"or give the store text_field={searched!r}"
        )


class TextStore:
    """`new_field` is the `text_field` of a collection that this makes, unless one is given."""

    def __init__(
        self,
        collection: str,
        new_field: str,
        database: Any = None,
        metric: str = "cosine",
        api_key: str | None = None,
        model: str | None = None,
        language: str = "english",
        text_field: str | None = None,
        must_exist: bool | None = None,
    ) -> None:
        self.name, self.metric, self.model = collection, metric, model
        self.database = _connect(database, api_key)
        self._owns_database = self.database is not database
        self._field, self._must_exist = text_field, must_exist
        self._settings = {
            "model": model,
            "language": language,
            "text_field": text_field or new_field,
        }
        self._remote: Any = None
        if must_exist:
            self.existing()

    def close(self) -> None:
        if self._owns_database:
            self.database.close()

    def find(self) -> OpenTexts | None:
        """Settings are read afresh, as the collection may have been changed or restored."""
        try:
            collection = self._remote or self.database.collection(self.name)
            info = collection.info()
            if (collection.dim, collection.metric) != (info.dim, info.metric):
                collection = self.database.collection(self.name)
        except NotFoundError:
            return None
        if isinstance(self.database, Client):  # which saves a request
            self._remote = collection
        if self.model is not None and info.model != self.model:
            has = "no model" if info.model is None else f"the model {info.model!r}"
            raise ConflictError(
                f"the collection {self.name!r} has {has}, not {self.model!r}; "
                "leave out model=, or name a new collection",
                "collection_exists",
            )
        return OpenTexts(collection, info, self._field)

    def existing(self) -> OpenTexts | None:
        """None for a store that is new. One that seems misspelt is an error."""
        if (found := self.find()) is not None or self._must_exist is False:
            return found
        names = [each.name for each in self.database.list_collections()]
        missing = f"there is no collection {self.name!r}"
        others = f"the database has {', '.join(map(repr, names[:20])) or 'none'}"
        if self._must_exist:
            raise NotFoundError(f"{missing}; {others}", "collection_not_found")
        remedy = "For a new store, pass must_exist=False"
        if meant := [each for each in names if _is_misspelling(self.name, each)]:
            detail = f"{missing}; did you mean {meant[0]!r}? {remedy}"
            raise NotFoundError(detail, "collection_not_found")
        warnings.warn(f"{missing}, so the store is empty; {others}. {remedy}", stacklevel=3)
        return None

    def created(self, vectors: Any) -> OpenTexts:
        """The collection, made if need be for these vectors, or for the model if they are None."""
        while (found := self.existing() if self._must_exist else self.find()) is None:
            if vectors is None and self.model is None:
                raise InvalidRequestError(
                    f"there is no collection {self.name!r}, and a new one needs vectors; "
                    "give the store an embedding, or model="
                )
            dim = None if vectors is None else len(vectors[0])
            with suppress(ConflictError):  # another writer has just made it
                self.database.create_collection(self.name, dim, self.metric, **self._settings)
        return found
