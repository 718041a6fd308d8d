"""Fork safety: a forked child gives up the locks and files that belong to its parent.

That is done once, at the fork, so that no later call need check its process id.
"""

import os
from typing import Protocol
from weakref import WeakSet


class Inheritable(Protocol):
    def disown(self) -> None:
        """Give up the parent's resources. Other threads are gone, and may have left locks held."""


_inheritable: WeakSet[Inheritable] = WeakSet()


def disown_in_children(item: Inheritable) -> None:
    _inheritable.add(item)


def _disown_all() -> None:
    for item in list(_inheritable):
        item.disown()
    _inheritable.clear()


os.register_at_fork(after_in_child=_disown_all)
