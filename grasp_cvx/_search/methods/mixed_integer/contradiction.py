"""While there is no feasible point: ask HiGHS whether the rules and the linear constraints clash.

Its program is a relaxation. It has no objective, and an entry is tied to its binary only on a side
where it has an implied bound. To make up for that, a row that zero violates, and that has only
counted entries, needs one of their groups: `w - trades == held` needs a holding or a trade.
"""

import numpy as np
import scipy.sparse as sp

from grasp_cvx._arrays import selection
from grasp_cvx._highs import Refused
from grasp_cvx._search.method import Method
from grasp_cvx._search.methods.mixed_integer.big_m import BigM, big_m_form
from grasp_cvx._search.methods.mixed_integer.linear_model import HUGE, LinearModel, drops_nothing
from grasp_cvx._search.methods.mixed_integer.solver import NAME, NO_SUBPROBLEMS, BranchAndCut
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import PROMISED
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
        return not self.is_done and x is not None and not x.feasible and self.model.exists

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
        form = self._with_covers(form)
        return BranchAndCut(self.search, form, model.meter(form), NO_SUBPROBLEMS)

    def _with_covers(self, form: BigM) -> BigM:
        whole, mixed, rules = self.model.program, form.program, self.search.rules
        pattern, entries = abs(whole.A.tocsr()).sign(), self.model.entries
        is_violated = (whole.row_lower > PROMISED) | (whole.row_upper < -PROMISED)
        counted = pattern[is_violated & (pattern[:, entries].sum(axis=1) == pattern.sum(axis=1))]
        by_group = counted[:, entries] @ selection(rules.groups.labels[entries], rules.groups.count)
        by_choice = by_group[:, rules.groups_of(form.choices)].sign()
        covers = by_choice @ selection(form.binaries, len(mixed.cost))
        ones = np.ones(covers.shape[0])
        return form._replace(
            program=mixed._replace(
                A=sp.vstack([mixed.A, covers], format="csc"),
                row_lower=np.append(mixed.row_lower, ones),
                row_upper=np.append(mixed.row_upper, np.inf * ones),
            )
        )
