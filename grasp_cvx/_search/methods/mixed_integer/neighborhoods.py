"""Large neighbourhood search: HiGHS chooses among a few free groups, and the other members stay.

The free groups are drawn at random, in three ways that take turns:

0. The relaxation's support, with no member kept, as in RENS (Berthold, 2014).
1. Where the relaxation differs from the point, as in RINS (Danna, Rothberg and Le Pape, 2005).
2. The steepest candidates, and any members.

Each way frees more groups after HiGHS has searched a whole neighbourhood, and fewer after it has
run out of work.

If there is no feasible point to begin with, the rows are elastic: they may be violated, for a
penalty that grows with each neighbourhood. The method then follows a point of its own, for as long
as that is better than the incumbent even with its penalty. This needs only linear constraints, so
it also finds a first point for a nonlinear objective, whose nonlinear terms it leaves out.
"""

import numpy as np

from grasp_cvx._arrays import Floats, Indices, Mask, ranked, typical
from grasp_cvx._highs.branch_and_cut import NO_SUBPROBLEMS
from grasp_cvx._highs.instance import Refused
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.mixed_integer.big_m import big_m_form, elastic
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.methods.mixed_integer.solver import BranchAndCut
from grasp_cvx._search.methods.shares import is_for_highs, suits_highs
from grasp_cvx._search.rules import Support
from grasp_cvx._search.slopes import descent, group_scores
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import NUMERICAL_ZERO
from grasp_cvx._types import Fit, LinearProgram
from grasp_cvx._work import SECOND

FIRST_SIZE, LEAST_SIZE, GROWTH = 30.0, 6.0, 1.3  # of the number of free groups
MEMBERS = 1 / 3  # of the free groups
NOISE = 0.6  # the standard deviation of the logarithm of the random factor on each group's odds
TOP = 10  # the rank at which a group's odds have halved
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
        self.model = model
        self._sizes = [FIRST_SIZE] * 3
        self._count = 0  # of the neighbourhoods so far
        self._run: BranchAndCut | None = None
        self._own: tuple[float, Fit] | None = None  # the elastic point, after its penalised value
        self._is_elastic = self._is_refused = False

    def applies(self) -> bool:
        x = self.search.incumbent
        if x is None or not x.usable or self._is_refused:
            return False
        return (is_for_highs(self.search) or not x.feasible) and self.model.exists

    def patience(self) -> float:
        return PATIENCE if suits_highs(self.search) and self.model.exists else 0.0

    def step(self) -> None:
        try:
            if self._run is None or self._run.is_closed:
                self._run = self._new_run()
        except Refused:
            self._is_refused = True
            return
        run = self._run
        run.advance()
        most = MOST_WORK * (1 if self._count else FIRST_WORK) + MOST_SETUPS * run.setup
        if run.is_over or run.done > most:
            self._end(run)

    @property
    def _way(self) -> int:
        return self._count % len(self._sizes)

    def _new_run(self) -> BranchAndCut:
        search, model = self.search, self.model
        size = round(self._sizes[self._way])
        odds = _by_rank(-model.relaxation.reduced_costs)
        if self._way == 0:
            self._is_elastic = False
            is_used = model.relaxation.indicators > NUMERICAL_ZERO
            free = np.union1d(np.flatnonzero(is_used), self._drawn(odds, ~is_used, size // 2))
            return self._run_on(model.program, free, frozenset())
        x = self._center()
        support = search.support(x)
        is_member = np.isin(np.arange(search.groups.count), search.used(x))
        if self._way == 1:
            odds = np.abs(model.relaxation.indicators - is_member) + odds / 5
        else:
            odds = np.where(is_member, 1, _by_rank(group_scores(search, descent(search, x))))
        leaving = self._drawn(odds, is_member, round(MEMBERS * size))
        free = np.union1d(leaving, self._drawn(odds, ~is_member, size - len(leaving)))
        fixed = support - {
            choice for group in free.tolist() for choice in search.rules.sides(group)
        }
        self._is_elastic = not x.feasible
        program = elastic(model.program, self._penalty()) if self._is_elastic else model.program
        run = self._run_on(program, free, fixed)
        run.offer(support)
        return run

    def _drawn(self, odds: Floats, among: Mask, count: int) -> Indices:
        """Draw some groups at random: the higher their odds, the likelier."""
        noise = self.search.rng.lognormal(0, NOISE, len(odds))
        return ranked(np.where(among, odds * noise, -np.inf), count)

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


def _by_rank(scores: Floats) -> Floats:
    """Odds that fall as one over the rank. Equal scores get equal odds."""
    higher = np.sort(-scores).searchsorted(-scores - NUMERICAL_ZERO * np.abs(scores))
    return TOP / (TOP + higher)
