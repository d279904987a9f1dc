"""HiGHS on the whole model, from the incumbent.

Its bound counts only if every entry has an implied bound, and the program is well scaled. Else the
entries get a guessed box, which grows each time that HiGHS has searched all of it.
"""

import numpy as np

from grasp_cvx._highs.branch_and_cut import NO_SUBPROBLEMS, SUBPROBLEMS_AT_ROOT
from grasp_cvx._highs.instance import Refused
from grasp_cvx._search.methods.mixed_integer.implied_bounds import Tightening
from grasp_cvx._search.methods.mixed_integer.linear_model import (
    HUGE,
    LinearModel,
    drops_nothing,
    within,
)
from grasp_cvx._search.methods.mixed_integer.solver import NAME, BranchAndCut, subproblem_work
from grasp_cvx._search.methods.prover import Prover
from grasp_cvx._search.methods.shares import suits_highs
from grasp_cvx._search.proof.bound import rounded_up
from grasp_cvx._search.state import Search
from grasp_cvx._types import Box, Fit
from grasp_cvx._work import SECOND

WIDENING = 10.0  # of a guessed box
MOST_SUBPROBLEMS = 3 * SECOND  # HiGHS cannot be paused in them, so with more they are left out
MOST_TIGHTENING = 0.3 * SECOND  # for bounds by linear programs, unless a gap was asked for
HEAD_START = 1.5 * SECOND  # on a model with logic
DELAY = 0.45 * SECOND  # before it begins, so that a low effort does not wait for its root


class WholeModel(Prover):
    """Each step tightens some bounds, or lets HiGHS go on for a while."""

    name = "HiGHS"

    def __init__(self, search: Search, model: LinearModel) -> None:
        super().__init__(search)
        self.model = model
        self._tightening: Tightening | None = None
        self._run: BranchAndCut | None = None
        self._widening = 1.0
        self._work = 0.0
        self._had_point = False  # when the bounds were worked out
        self._known: Fit | None = None  # the last incumbent that HiGHS was told of
        self._due = search.work.done + (0 if search.traits.has_logic else DELAY)

    def applies(self) -> bool:
        search = self.search
        if search.incumbent is None or not search.traits.is_for_highs:
            return False
        is_due = search.settings.gap is not None or search.work.done >= self._due
        return is_due and self.model.exists

    @property
    def goes_first(self) -> bool:  # type: ignore[override]
        """With logic, it often ends before the other methods have found their feet."""
        has_logic = self.search.traits.has_logic
        return has_logic and self._work < HEAD_START and suits_highs(self.search)

    @property
    def is_promising(self) -> bool:
        """It is promising at its first root, on a model that suits it."""
        run = self._run
        is_at_root = run is None or (run.is_at_root and run.has_subproblems)
        return self._widening == 1 and is_at_root and suits_highs(self.search)

    def step(self) -> None:
        began = self.search.work.done
        has_first_point = self.search.value < np.inf and not self._had_point
        if self._run is not None and (self._run.is_closed or (has_first_point and not self.proves)):
            self._end_run()
        try:
            if self._run is None:
                self._prepare()
            else:
                self._advance(self._run)
        except Refused:
            self.is_done = True
        self._work += self.search.work.done - began
        self.let_callback_stop()

    def _prepare(self) -> None:
        search, model = self.search, self.model
        if self._tightening is None:
            box = model.implied_box()
            size = model.guessed_size()
            program = model.below_incumbent()
            self._tightening = Tightening(program, box, model.entries, size, search.work)
            self._had_point = search.value < np.inf
        tightening = self._tightening
        is_affordable = search.settings.gap is not None or tightening.forecast <= MOST_TIGHTENING
        if tightening.has_more and is_affordable:
            tightening.tighten_next()
        else:
            self._start(tightening.box)

    def _start(self, implied: Box) -> None:
        search, model = self.search, self.model
        self.proves = _is_well_scaled(model, implied)
        guessed = within(implied, self._widening * model.guessed_size())
        form = model.whole_form(implied if self.proves else guessed)
        if search.settings.gap is not None:
            options = {"mip_rel_gap": 0.9 * search.settings.gap}
        elif suits_highs(search) and subproblem_work(model, form) <= MOST_SUBPROBLEMS:
            options = SUBPROBLEMS_AT_ROOT | {"mip_rel_gap": 0.0}
        else:
            options = NO_SUBPROBLEMS | {"mip_rel_gap": 0.0}
        self._run = BranchAndCut(model, form, options)
        self._known = None

    def _advance(self, run: BranchAndCut) -> None:
        search, began = self.search, self.search.work.done
        x = search.incumbent
        if x is not None and x.feasible and x is not self._known:
            run.offer(search.support(x))
        run.advance()
        self._known = search.incumbent
        if self.proves:
            self._take_bound(run.bound)
            self.note_progress(run.bound, search.work.done - began)
        if run.is_over:
            self._widening *= WIDENING
            self.is_done = self.proves or self._widening > HUGE
            self._end_run()

    def _take_bound(self, bound: float) -> None:
        """Take HiGHS's bound, less a margin for its tolerances, unless a point refutes it."""
        search = self.search
        if bound > search.value + search.tolerance:
            self.proves = False
        else:
            search.raise_bound(rounded_up(search, bound - search.tolerance / 4), NAME)

    def _end_run(self) -> None:
        assert self._run is not None
        self._run.close()
        self._run = self._tightening = None


def _is_well_scaled(model: LinearModel, implied: Box) -> bool:
    """Whether no entry can be huge, and no coefficient that HiGHS drops can matter."""
    sizes = np.maximum(-implied.lower, implied.upper)
    return bool(np.all(sizes[model.entries] <= HUGE)) and drops_nothing(model.program, implied)
