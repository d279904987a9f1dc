"""Branch and bound as a method, with a share of the work that follows its progress.

A best-first search raises its bound by about as much in each doubling of its work. So if the last
doubling took `rise` off the gap, and `gap` is left, the proof will take

    work so far * 2 ** (gap / rise).

It is *on course* if that is within `HORIZON`. This forecast divides the work, and claims nothing.
"""

from bisect import bisect_right

import numpy as np

from grasp_cvx._search.method import Method
from grasp_cvx._search.proof.tree import Tree
from grasp_cvx._search.state import TIGHT_GAP, IterationSets, Search
from grasp_cvx._work import SECOND, Stop

HORIZON = 4 * SECOND
TRIAL = 0.03 * SECOND  # of work, before the forecast is believed
BATCH = 0.003 * SECOND  # a step visits nodes until it has done this much work
ON_COURSE, ON_TRIAL, OFF_COURSE = 40.0, 3.0, 0.15  # its shares


class BranchAndBound(Method):
    """Each step visits some nodes."""

    name = "branch and bound"
    proves = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.is_guaranteed = search.rules.has_few_supports
        self.is_done = not (search.oracle.is_convex or self.is_guaranteed)
        self._tree: Tree | None = None
        self._works = [0.0]  # its own, after each step ...
        self._bounds = [-np.inf]  # ... and the bound then

    def applies(self) -> bool:
        return not self.is_done

    def share(self) -> float:
        search = self.search
        if self.is_progressing or self.is_guaranteed or search.settings.gap is not None:
            return ON_COURSE
        if self._works[-1] >= TRIAL:
            return OFF_COURSE
        has_quick_nodes = search.oracle.is_small_quadratic_program and search.groups.singletons
        return ON_COURSE if has_quick_nodes else ON_TRIAL

    def step(self) -> None:
        search = self.search
        if self._tree is None or self._tree.is_outdated:
            self._tree = Tree(search)
        tree, began = self._tree, search.work.done
        try:
            while tree.has_nodes and search.work.done - began < BATCH:
                tree.visit_next()
        finally:
            search.raise_bound(tree.bound)
            self._works.append(self._works[-1] + search.work.done - began)
            self._bounds.append(search.bound)
            self.is_progressing = self._is_on_course()
        self.is_done = not tree.has_nodes
        search.is_exhausted = self.is_done and tree.gap <= TIGHT_GAP
        self._let_callback_stop()

    def _is_on_course(self) -> bool:
        work, bound = self._works[-1], self._bounds[-1]
        earlier = self._bounds[bisect_right(self._works, work / 2) - 1]
        rise, gap = bound - earlier, self.search.value - bound
        return bool(work > 0 and 0 < rise < np.inf and gap / rise < np.log2(HORIZON / work))

    def _let_callback_stop(self) -> None:
        """A proof may go on for long with no new iteration, so the last one is shown again."""
        search = self.search
        if search.settings.gap is None or search.incumbent is None or self.is_done:
            return
        nothing = np.zeros(0, np.intp)
        if search.observer.iteration(search.incumbent, IterationSets(nothing, nothing), again=True):
            raise Stop("stopped")
