"""What a query asks for beyond its nearest points, and the checks of those arguments together."""

from typing import Any, NamedTuple

from orthoplex_index.errors import InvalidRequestError, shown
from orthoplex_index.schema import arguments

MAX_GROUPS = 1000  # as each may take a search of its own
MAX_DIVERSE = 1000  # hits, as each is compared with all the candidates


class Ranking(NamedTuple):
    mode: str  # vector, keyword or hybrid
    k: int
    offset: int
    keyword_weight: float
    max_distance: float | None
    group_by: str | None
    group_size: int
    diversity: float

    @property
    def depth(self) -> int:
        """The hits, or the groups, that must be found."""
        return self.offset + self.k

    @property
    def is_one_search(self) -> bool:
        is_shaped = self.offset or self.diversity or self.group_by is not None
        return not is_shaped and self.max_distance is None and self.mode != "hybrid"


def _mode(mode: Any, text: Any, has_vector: bool, has_model: bool) -> str:
    if text is not None:
        arguments.query_text(text)
    can_compare = has_vector or (has_model and text is not None)
    if mode is None:
        if text is None and not has_vector:
            raise InvalidRequestError("query takes either a vector or an id, or a text")
        return "vector" if text is None else "hybrid" if can_compare else "keyword"
    if arguments.one_of("mode", mode, ("vector", "keyword", "hybrid")) != "vector" and text is None:
        raise InvalidRequestError(f"a {mode} query needs a text; give one, or use the mode vector")
    if mode != "keyword" and not can_compare:
        remedy = "give a vector, an id or a text" if has_model else "give a vector or an id"
        lack = "" if has_model else ", and this collection has no model to make one from a text"
        raise InvalidRequestError(f"a {mode} query needs a vector{lack}; {remedy}")
    return str(mode)


def checked_ranking(
    has_vector: bool,
    has_model: bool,
    *,
    text: Any,
    mode: Any,
    k: Any,
    offset: Any,
    keyword_weight: Any,
    max_distance: Any,
    group_by: Any,
    group_size: Any,
    diversity: Any,
) -> Ranking:
    """`has_vector` says that the query brings a vector, or names a point."""
    ranking = Ranking(
        _mode(mode, text, has_vector, has_model),
        arguments.positive_integer("k", k),
        arguments.integer("offset", offset, 0),
        arguments.number("keyword_weight", keyword_weight, 0, 1),
        None if max_distance is None else arguments.number("max_distance", max_distance),
        None if group_by is None else arguments.field("group_by", group_by),
        arguments.positive_integer("group_size", group_size),
        arguments.number("diversity", diversity, 0, 1),
    )
    if max_distance is not None and ranking.mode == "keyword" and not has_vector:
        raise InvalidRequestError(
            "max_distance needs distances, and this keyword query has none; give it a vector too"
        )
    if group_by is None and group_size != 1:
        raise InvalidRequestError(f"group_size is {shown(group_size)}, but there is no group_by")
    if group_by is not None and diversity:
        raise InvalidRequestError("group_by and diversity both spread the hits; use one of them")
    for option, most in (("group_by", MAX_GROUPS), ("diversity", MAX_DIVERSE)):
        if getattr(ranking, option) and ranking.depth > most:
            raise InvalidRequestError(
                f"with {option}, k and offset may add up to {most:,}, not {ranking.depth:,}",
                "limit_exceeded",
            )
    return ranking
