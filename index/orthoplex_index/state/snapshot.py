"""A snapshot: the points of a collection and their index at one moment, as readers see them."""

from dataclasses import dataclass, field

from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.planner import Planner, Request
from orthoplex_index.search.radius.queries import RadiusSearch

_REMEMBERED_PLANNERS = 16


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Immutable. `CollectionState.pin` holds its store open until its `with` block ends."""

    points: Points
    index: Index | None
    _planners: dict[tuple[Selection, Request], Planner] = field(default_factory=dict)

    def planner(self, selection: Selection, request: Request) -> Planner:
        if (planner := self._planners.get((selection, request))) is None:
            if len(self._planners) >= _REMEMBERED_PLANNERS:
                self._planners.clear()
            planner = Planner(self.points, self.index, selection, request)
            self._planners[selection, request] = planner
        return planner

    def radius_search(self, selection: Selection) -> RadiusSearch:
        return RadiusSearch(self.points, self.index, selection)

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *error: object) -> None:
        self.points.store.leave()
