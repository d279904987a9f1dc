"""The short-term memory of the tabu search, which keeps it from going round in circles."""

import numpy as np

from grasp_cvx._arrays import Mask
from grasp_cvx._search.rules import Rules, Support

TENURE = 4, 12  # a group that left may not come back for a random number of steps in this range
MOST_VISITED = 200_000  # supports to remember


class TabuList:
    """The groups that may not enter, the members that may not leave, and the visited supports."""

    def __init__(self, rules: Rules, rng: np.random.Generator) -> None:
        self._rules, self._rng, self._now = rules, rng, 0
        self._tabu_until = np.zeros(rules.groups.count)
        self._visited: set[int] = set()  # hashes of supports
        self.may_not_leave: Support = frozenset()  # those that entered in the last step

    @property
    def may_not_enter(self) -> Mask:
        return self._tabu_until > self._now

    def tick(self) -> None:
        """A step begins."""
        self._now += 1

    def forbid(self, choices: Support) -> None:
        """Keep these out of the support for some steps."""
        groups = self._rules.groups_of(choices)
        tenures = self._rng.integers(*TENURE, len(groups))
        longest = max(len(self._tabu_until) // 4, 1)  # so that a tiny model has moves left
        tenures = np.minimum(tenures, longest + tenures % 2)
        self._tabu_until[groups] = self._now + tenures

    def note_move(self, old: Support, new: Support) -> None:
        self.visit(new)
        self.forbid(old - new)
        self.may_not_leave = new - old

    def visit(self, support: Support) -> None:
        if len(self._visited) > MOST_VISITED:
            self._visited.clear()
        self._visited.add(hash(support))

    def was_visited(self, support: Support) -> bool:
        return hash(support) in self._visited

    def release(self) -> None:
        """Let all groups enter and leave again. The visited supports stay forbidden."""
        self._tabu_until[:], self.may_not_leave = 0, frozenset()
