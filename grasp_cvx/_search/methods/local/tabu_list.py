"""The short-term memory of the tabu search, which keeps it from going round in circles."""

from collections.abc import Iterable

import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._search.state import Search

TENURE = 4, 12  # a group that left may not come back for a random number of steps in this range


class TabuList:
    """The groups that may not enter, and the members that may not leave."""

    def __init__(self, search: Search) -> None:
        self._rng, self._now = search.rng, 0
        self._tabu_until = np.zeros(search.groups.count)
        self.may_not_leave: Iterable[int] = ()  # those that entered in the last step

    @property
    def may_not_enter(self) -> Mask:
        return self._tabu_until > self._now

    def forbid(self, choices: Iterable[int], more: int = 0) -> None:
        """Keep these out of the support for some steps, and so many `more`."""
        count = len(self._tabu_until)
        for choice in choices:
            tenure = more + TENURE[0] + (TENURE[1] - TENURE[0]) * self._rng.random()
            self._tabu_until[choice % count] = self._now + min(tenure, count / 4 + 1)  # if tiny

    def note_move(self, leaving: Iterable[int], entering: Iterable[int]) -> None:
        self._now += 1
        self.forbid(leaving)
        self.may_not_leave = entering
