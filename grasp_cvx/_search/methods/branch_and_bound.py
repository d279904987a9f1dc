"""The library's own branch and bound, as a method."""

from grasp_cvx._search.methods.prover import Prover
from grasp_cvx._search.proof.continuous import Continuous
from grasp_cvx._search.proof.tree import Tree
from grasp_cvx._search.state import TIGHT_GAP, Search
from grasp_cvx._work import SECOND

PROBATION = 0.03 * SECOND  # of work, before the forecast of its progress is believed
LONG_PROBATION = 0.5 * SECOND  # see `_probation`
BATCH = 0.003 * SECOND  # a step visits nodes until it has done this much work
NEAR = 0.02  # a gap that shows that the last answer is still about right
MOST_GROUPS = 500  # groups; among more, a proof is seldom found unasked


class BranchAndBound(Prover):
    """Each step visits some nodes."""

    name = "branch and bound"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.is_guaranteed = search.rules.has_few_supports
        self.is_done = not (search.traits.is_convex or self.is_guaranteed)
        self._tree: Tree | None = None

    @property
    def goes_first(self) -> bool:  # type: ignore[override]
        """It replaces the descent from a last answer, where holdings and trades hamper swaps."""
        search = self.search
        is_quick = search.traits.is_small_quadratic_program and self.work_done < 2 * PROBATION
        is_wanted = search.settings.is_resumed and is_quick and bool(search.rules.logic)
        return is_wanted and search.gap > NEAR

    @property
    def is_promising(self) -> bool:
        """It is promising if the supports are few, and during its probation.

        Its root may repeat the fit with no limit, so the probation waits for that, unless the
        model is a small quadratic.
        """
        search = self.search
        may_begin = search.traits.is_small_quadratic_program or search.cache.unlimited.has_ended
        return self.is_guaranteed or (self._is_on_probation and may_begin)

    @property
    def _is_on_probation(self) -> bool:
        return self.work_done < self._probation and self.search.groups.count <= MOST_GROUPS

    @property
    def _probation(self) -> float:
        """The probation is long where logic hampers the swaps, unless HiGHS does better there."""
        search = self.search
        is_diving = self._tree is not None and isinstance(self._tree.relaxation, Continuous)
        is_small = search.traits.is_small_quadratic_program
        has_quick_nodes = is_small and search.rules.has_binding_logic
        is_long = (is_diving or has_quick_nodes) and not search.traits.is_for_highs
        return LONG_PROBATION if is_long else PROBATION

    def patience(self) -> float:
        return 3 * self._probation if self.is_active and self._is_on_probation else 0.0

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
