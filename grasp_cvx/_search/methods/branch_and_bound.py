"""The library's own branch and bound, as a method."""

from grasp_cvx._search.methods.prover import ON_COURSE, Prover
from grasp_cvx._search.proof.tree import Tree
from grasp_cvx._search.state import TIGHT_GAP, Search
from grasp_cvx._work import SECOND

TRIAL = 0.03 * SECOND  # of work, before the forecast of its progress is believed
BATCH = 0.003 * SECOND  # a step visits nodes until it has done this much work
ON_TRIAL, OFF_COURSE = 3.0, 0.15  # its shares


class BranchAndBound(Prover):
    """Each step visits some nodes."""

    name = "branch and bound"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.is_guaranteed = search.rules.has_few_supports
        self.is_done = not (search.oracle.is_convex or self.is_guaranteed)
        self._tree: Tree | None = None

    def applies(self) -> bool:
        return not self.is_done

    def share_off_course(self) -> float:
        search = self.search
        if self.is_guaranteed:
            return ON_COURSE
        if self.work_done >= TRIAL:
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
            self.note_progress(tree.bound, search.work.done - began)
        self.is_done = not tree.has_nodes
        search.is_exhausted = self.is_done and tree.gap <= TIGHT_GAP
        self.let_callback_stop()
