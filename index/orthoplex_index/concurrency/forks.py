"""Makes a forked child let go of what belongs to its parent, so that no call need check its pid."""

import os
from typing import Protocol
from weakref import WeakSet


class Inheritable(Protocol):
    def disown(self) -> None:
        """Runs in the child, where other threads are gone and may have left their locks held."""


_inheritable: WeakSet[Inheritable] = WeakSet()


def disown_in_children(item: Inheritable) -> None:
    _inheritable.add(item)


def _disown_all() -> None:
    for item in list(_inheritable):
        item.disown()
    _inheritable.clear()


os.register_at_fork(after_in_child=_disown_all)
