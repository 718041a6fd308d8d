"""A collection's use of its model: to complete its settings, and to make its vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from orthoplex_index.embedding.models import load_model
from orthoplex_index.errors import ConflictError, InvalidRequestError, shown
from orthoplex_index.schema import arguments
from orthoplex_index.schema.settings import CollectionSettings, GivenSettings, collection_settings


def completed(given: GivenSettings) -> CollectionSettings:
    """The settings of a new collection, with what its model decides."""
    fields = given.model_dump()
    if given.model is None:
        if given.dim is None:
            raise InvalidRequestError(
                "'dim' is missing: give the length of your vectors, or a model to make them",
                "invalid_settings",
            )
        return collection_settings(**fields)
    model = load_model(given.model)
    if given.dim not in (None, model.dim) or given.metric == "hamming":
        raise InvalidRequestError(
            f"{shown(given.model)} makes vectors of {model.dim} numbers; leave out dim and metric",
            "invalid_settings",
        )
    return collection_settings(**fields | {"dim": model.dim, "model_digest": model.digest})


def embedded(
    settings: CollectionSettings,
    texts: Sequence[str],
    are_queries: bool = False,
    threads: int | None = None,
) -> np.ndarray:
    if not texts:
        return np.empty((0, settings.dim), np.float32)
    assert settings.model is not None
    if (model := load_model(settings.model)).digest != settings.model_digest:
        raise ConflictError(
            f"the collection was made with another model of the name {shown(settings.model)}; "
            "put that one back and restart, or load the texts into a new collection",
            "model_changed",
        )
    return model.embed(texts, are_queries, threads)


def radius_query(settings: CollectionSettings, text: str) -> np.ndarray:
    """Embedded as a stored text is, so that a radius means the same as it does between points."""
    if settings.model is None:
        raise InvalidRequestError(
            "the collection has no model to make a vector from the text; give a vector or an id"
        )
    return embedded(settings, [arguments.query_text(text)])


def texts_to_embed(settings: CollectionSettings, metadata: Mapping[int, Any]) -> list[str]:
    """`metadata` is that of the points which lack a vector, by their places in a write."""
    texts = []
    for at, each in metadata.items():
        if settings.model is None:
            raise InvalidRequestError(
                f"vectors[{at}] is missing, and the collection has no model to make it from a text",
                "invalid_vector",
            )
        if not isinstance(text := (each or {}).get(settings.text_field), str):
            raise InvalidRequestError(
                f"vectors[{at}] is missing, and there is no text in the field "
                f"{shown(settings.text_field)} to make it from",
                "invalid_vector",
            )
        texts.append(text)
    return texts
