"""The search for duplicates among the points of a server's collection."""

from typing import Any

from orthoplex_client import Collection
from orthoplex_server.cli.dedup.matches import (
    SAMPLE,
    Item,
    Match,
    duplicates_in,
    nearest_others,
    text_of,
)


class CollectionPoints:
    noun = "points"

    def __init__(self, collection: Collection, filter: Any) -> None:
        self._collection, self._filter = collection, filter
        self.metric, self.count = collection.metric, int(collection.count(filter))

    def duplicates(self, radius: float, failure_probability: float) -> tuple[list[Match], float]:
        return duplicates_in(self._collection, radius, failure_probability, self._filter)

    def nearest(self) -> list[Match]:
        # One cluster is simply a random sample, which the server draws without listing every id.
        sample = self._collection.clusters(1, sample=SAMPLE, filter=self._filter, include=[])
        ids = [each.id for each in sample.points]
        return nearest_others(self._collection, ids, filter=self._filter)

    def with_texts(self, matches: list[Match]) -> list[Match]:
        ids = [item.id for match in matches for item in (match.item, match.other)]
        points = self._collection.get(ids).points if ids else []
        items = {each.id: Item(each.id, text_of(each.metadata)) for each in points}
        return [
            Match(items.get(item.id, item), items.get(other.id, other), distance)
            for item, other, distance in matches
        ]
