"""A snapshot: the points of a collection and their index at one moment, as readers see them."""

from dataclasses import dataclass, field
from functools import cached_property

from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.planner import Efforts, Planner, Request
from orthoplex_index.search.radius.queries import RadiusSearch
from orthoplex_index.search.radius.rows import SignedRows

_REMEMBERED, _REMEMBERED_EFFORTS = 16, 1024


@dataclass(frozen=True)
class Snapshot:
    """Immutable. `CollectionState.pin` holds its store open until its `with` block ends."""

    points: Points
    index: Index | None
    _planners: dict[tuple[Selection, Request], Planner] = field(default_factory=dict)
    _efforts: Efforts = field(default_factory=dict)
    _radius_searches: dict[Selection, RadiusSearch] = field(default_factory=dict)

    def planner(self, selection: Selection, request: Request) -> Planner:
        if (planner := self._planners.get((selection, request))) is None:
            if len(self._planners) >= _REMEMBERED:
                self._planners.clear()
            efforts = self._efforts if len(self._efforts) < _REMEMBERED_EFFORTS else None
            planner = Planner(self.points, self.index, selection, request, efforts)
            self._planners[selection, request] = planner
        return planner

    def radius_search(self, selection: Selection) -> RadiusSearch:
        if (search := self._radius_searches.get(selection)) is None:
            if len(self._radius_searches) >= _REMEMBERED:
                self._radius_searches.clear()
            search = RadiusSearch(self._signed_rows, self.index, selection)
            self._radius_searches[selection] = search
        return search

    @cached_property
    def _signed_rows(self) -> SignedRows:
        return SignedRows(self.points, self.index.signs if self.index else None)

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *error: object) -> None:
        self.points.store.leave()
