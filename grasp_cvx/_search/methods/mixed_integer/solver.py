"""Run HiGHS on a mixed-integer form in slices of work, and fit the supports that it finds.

HiGHS tells of no pivots while it runs. So its work is estimated from its checks, the size of the
program and the work of solving the relaxation. The coefficients were fitted to timings on thirty
kinds of model, and are right to within a factor of about three.
"""

from typing import Any

import numpy as np

from grasp_cvx._arrays import typical
from grasp_cvx._highs.branch_and_cut import NO_SUBPROBLEMS, PausedRun
from grasp_cvx._search.methods.mixed_integer.big_m import BigM
from grasp_cvx._search.methods.mixed_integer.linear_model import LinearModel
from grasp_cvx._search.rules import Support
from grasp_cvx._tolerances import OPTIMAL
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

NAME = "HIGHS_MIP"  # in `Result.solver`, if the bound rests on it
OBJECTIVE = 1e3  # the size that the objective is scaled to, as HiGHS's tolerances are absolute
SLICE = 0.015 * SECOND  # of work between two pauses
CALLS = 250.0  # the overhead of one check; that of the setup is eight times this
LATE = 30  # rounds of cuts; the earlier ones are quicker, in proportion
AT_ROOT, IN_TREE = 0.12, 0.025  # of a late round: what lies between two other checks


def subproblem_work(model: LinearModel, form: BigM) -> float:
    """The work of HiGHS's heuristics at the root, within which it cannot be paused."""
    of_size = 20 * form.program.A.nnz + 2500 * len(form.choices)
    return 0.6 * SECOND + of_size + 10 * model.relaxation_work(form)


class BranchAndCut(PausedRun):
    """`done` is its work so far. The search closes any run that is left open."""

    def __init__(self, model: LinearModel, form: BigM, options: dict[str, Any]) -> None:
        self.search = search = model.search
        self.form = form
        self.best: tuple[float, Fit] | None = None  # its last value that led to a fit, and that fit
        self.has_subproblems = not NO_SUBPROBLEMS.keys() <= options.keys()
        A, relaxation = form.program.A, model.relaxation_work(form)
        self._round = 2 * A.nnz + 8 * A.shape[0] + 50 * len(form.choices) + relaxation / 6
        self.setup = 8 * CALLS + self._round / 2 + relaxation
        self._unpaid = subproblem_work(model, form) * self.has_subproblems
        self.done = self._pause_at = 0.0
        self._rounds = 0
        size = typical(form.program.cost) or 1.0
        if search.value < np.inf:  # the size of the terms at the incumbent, unless it fits exactly
            size = max(search.tolerance / OPTIMAL, size / OBJECTIVE)
        super().__init__(form.program, form.binaries, size / OBJECTIVE, options, self._note_check)
        search.cleanup.callback(self.close)

    def offer(self, support: Support) -> None:
        """Tell HiGHS of a good support, which it takes when it next asks for one."""
        self.offered = 1.0 * np.isin(self.form.choices, list(support))

    def advance(self) -> None:
        """Run for a slice of work. Then have the search fit and verify any better support."""
        work, began = self.search.work, self.done
        try:
            if not self.is_over and self.found is None:
                setup = 0.0 if self.has_begun else self.setup
                work.require(max(SLICE, setup))
                self._pause_at = began + SLICE
                self.done += setup
                self.resume(self.search.value, work.deadline)
            self._fit_found()
        finally:  # last, so that a slice that ran over does not lose its point
            work.add_done(self.done - began)

    def _fit_found(self) -> None:
        search = self.search
        if self.found is not None:
            value, point = self.found
            support = self.form.support(point)  # it meets a knapsack only to HiGHS's tolerance
            if value < search.value - search.tolerance / 4 and search.rules.allows(support):
                self.best = value, search.fit(support, search.incumbent)
            self.found = None

    def _note_check(self, has_bound_risen: bool) -> bool:
        """Count the work since the last check, and say whether to pause.

        A round of cuts shows by raising the bound at the root. Sub-problems end the root.
        """
        if not self.is_at_root:
            self.done += CALLS + IN_TREE * self._round + self._unpaid
            self._unpaid = 0.0
        elif has_bound_risen:
            self._rounds += 1
            self.done += CALLS + min(self._rounds / LATE, 1.0) * self._round
        else:
            self.done += CALLS + AT_ROOT * self._round
        return self.done >= self._pause_at
