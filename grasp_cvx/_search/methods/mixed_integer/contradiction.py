"""While there is no feasible point: ask HiGHS whether the rules and the linear constraints clash.

Its program is a relaxation. It has no objective, and an entry is tied to its binary only on a side
where it has an implied bound.
"""

import numpy as np

from grasp_cvx._highs.branch_and_cut import NO_SUBPROBLEMS
from grasp_cvx._highs.instance import Refused
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.mixed_integer.big_m import big_m_form
from grasp_cvx._search.methods.mixed_integer.linear_model import HUGE, LinearModel, drops_nothing
from grasp_cvx._search.methods.mixed_integer.solver import NAME, BranchAndCut
from grasp_cvx._search.state import Search
from grasp_cvx._types import Box


class Contradiction(Method):
    """Each step lets HiGHS go on for a while. A support that it finds is fitted."""

    name = "HiGHS on feasibility"

    def __init__(self, search: Search, model: LinearModel) -> None:
        super().__init__(search)
        self.model = model
        self._run: BranchAndCut | None = None

    def applies(self) -> bool:
        x = self.search.incumbent
        return x is not None and not x.feasible and self.model.exists

    def step(self) -> None:
        try:
            if self._run is None or self._run.is_closed:
                self._run = self._new_run()
        except Refused:
            self._run = None
        if self._run is not None:
            self._run.advance()
            if self._run.bound == np.inf:
                self.search.raise_bound(np.inf, NAME)
        self.is_done = self._run is None or self._run.is_over

    def _new_run(self) -> BranchAndCut | None:
        model, rules = self.model, self.search.rules.without_fixed_costs()
        lower, upper = implied = model.implied_box()
        if not drops_nothing(model.program, implied):
            return None
        box = Box(np.where(lower < -HUGE, -np.inf, lower), np.where(upper > HUGE, np.inf, upper))
        program = model.program._replace(cost=0 * model.program.cost, constant=0.0)
        form = big_m_form(program, rules, box, np.arange(rules.groups.count), frozenset())
        return BranchAndCut(model, form, NO_SUBPROBLEMS)
