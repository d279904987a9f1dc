"""Large neighbourhood search: HiGHS chooses among a few free groups, and the other members stay.

`free_groups.py` has the ways to draw them, which take turns. The first frees the relaxation's
support, and keeps no member. Each way frees more groups after HiGHS has searched a whole
neighbourhood, and fewer after it has run out of work.

If there is no feasible point to begin with, the rows are elastic: they may be violated, for a
penalty that grows with each neighbourhood. The method then follows a point of its own, for as long
as that is better than the incumbent even with its penalty. This needs only linear constraints, so
it also finds a first point for a nonlinear objective, whose nonlinear terms it leaves out.
"""

import numpy as np

from grasp_cvx._arrays import Indices, typical
from grasp_cvx._highs.branch_and_cut import NO_SUBPROBLEMS
from grasp_cvx._highs.instance import Refused
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.mixed_integer.big_m import big_m_form, elastic
from grasp_cvx._search.methods.mixed_integer.free_groups import FreeGroups
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.solver import BranchAndCut
from grasp_cvx._search.methods.shares import suits_highs
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._types import Fit, LinearProgram
from grasp_cvx._work import SECOND

FIRST_SIZE, LEAST_SIZE, GROWTH = 30.0, 6.0, 1.3  # of the number of free groups
MOST_WORK, MOST_SETUPS = 0.12 * SECOND, 4  # on one neighbourhood: this, and as many setups again
FIRST_WORK = 3  # times that, for the first one
PENALTY, PENALTY_GROWTH, MOST_PENALTY = 100.0, 1.5, 1e6  # times a typical cost, for a whole row
PATIENCE = 2 * SECOND  # HiGHS gains seldom, but much
# A small tree does not repay strong branching, or a restart.
OPTIONS = NO_SUBPROBLEMS | {"mip_pscost_minreliable": 0, "mip_allow_restart": False}


class Neighborhoods(Method):
    """Each step lets HiGHS go on for a while, on the last neighbourhood or on a new one."""

    name = "HiGHS on neighbourhoods"

    def __init__(self, search: Search, model: LinearModel) -> None:
        super().__init__(search)
        self.model, self.free_groups = model, FreeGroups(search, model)
        self._sizes = [FIRST_SIZE] * (1 + len(self.free_groups.ways))
        self._count = 0  # of the neighbourhoods so far
        self._run: BranchAndCut | None = None
        self._own: tuple[float, Fit] | None = None  # the elastic point, after its penalised value
        self._is_elastic = False

    def applies(self) -> bool:
        x = self.search.incumbent
        if x is None or not x.usable:
            return False
        return (self.search.traits.is_for_highs or not x.feasible) and self.model.exists

    def patience(self) -> float:
        return PATIENCE if suits_highs(self.search) and self.model.exists else 0.0

    def step(self) -> None:
        try:
            if self._run is None or self._run.is_closed:
                self._run = self._new_run()
        except Refused:
            self.is_done = True
            return
        run = self._run
        run.advance()
        most = MOST_WORK * (1 if self._count else FIRST_WORK) + MOST_SETUPS * run.setup
        if run.is_over or run.done > most:
            self._end(run)

    @property
    def _way(self) -> int:
        """0 for the relaxation's support, and else one more than a place in `free_groups.ways`."""
        if self._count and self.search.value == np.inf:  # that support has held no point
            return 1 + self._count % len(self.free_groups.ways)
        return self._count % len(self._sizes)

    def _new_run(self) -> BranchAndCut:
        search = self.search
        model = self.model
        size = round(self._sizes[self._way])
        if not self._way:
            self._is_elastic = False
            free = self.free_groups.of_relaxation(size // 2)
            return self._run_on(model.program, free, frozenset())
        x = self._center()
        self._is_elastic = not x.feasible
        program = elastic(model.program, self._penalty()) if self._is_elastic else model.program
        free = self.free_groups.ways[self._way - 1](x, size)
        support = search.support(x)
        leaving = {choice for group in free.tolist() for choice in search.rules.sides(group)}
        run = self._run_on(program, free, support - leaving)
        run.offer(support)
        return run

    def _run_on(self, program: LinearProgram, free: Indices, fixed: Support) -> BranchAndCut:
        box = self.model.guessed_box()
        form = big_m_form(program, self.search.rules, box, free, fixed)
        return BranchAndCut(self.model, form, OPTIONS)

    def _center(self) -> Fit:
        if self._own is not None and self._own[0] < self.search.value and self._own[1].usable:
            return self._own[1]
        assert self.search.incumbent is not None
        return self.search.incumbent

    def _penalty(self) -> float:
        cost = typical(np.append(self.model.program.cost, self.search.rules.fixed_costs)) or 1.0
        return cost * min(PENALTY * PENALTY_GROWTH ** min(self._count, 100), MOST_PENALTY)

    def _end(self, run: BranchAndCut) -> None:
        if self._is_elastic:
            self._own = run.best
        size = self._sizes[self._way] * (GROWTH if run.is_over else 1 / GROWTH)
        self._sizes[self._way] = min(max(size, LEAST_SIZE), 3 * self.search.groups.count)
        self._count += 1
        run.close()
