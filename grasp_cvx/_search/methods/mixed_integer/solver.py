"""One run of HiGHS's branch and cut, which pauses when it has done the work that it was given.

HiGHS runs on a thread of its own, and calls us whenever it checks its limits. Those checks are its
counted steps. To pause it, the call simply does not return; so its cuts and its tree are kept, and
only one of the two threads runs at any time.
"""

from threading import Semaphore, Thread
from typing import Any

import highspy
import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._highs import accepted, limit_time, loaded, releasing_scheduler
from grasp_cvx._search.methods.mixed_integer.big_m import BigM
from grasp_cvx._search.methods.mixed_integer.meter import Meter
from grasp_cvx._search.rules import Support
from grasp_cvx._search.state import Search
from grasp_cvx._tolerances import OPTIMAL
from grasp_cvx._types import Fit
from grasp_cvx._work import SECOND

NAME = "HIGHS_MIP"  # in `Result.solver`, if the bound rests on it
OBJECTIVE = 1e3  # the size that the objective is scaled to, as HiGHS's tolerances are absolute
SLICE = 0.015 * SECOND  # of work between two pauses

# These heuristics solve sub-problems, within which HiGHS makes no checks.
NO_SUBPROBLEMS = {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
SUBPROBLEMS_AT_ROOT = {"mip_heuristic_effort": 0.0}  # a few, each with a limit on its nodes


class BranchAndCut:
    """`bound` is HiGHS's own, for this form. The search closes any run that is left open."""

    def __init__(self, search: Search, form: BigM, meter: Meter, options: dict[str, Any]) -> None:
        self.search, self.form, self.meter = search, form, meter
        self.bound = -np.inf
        self.best: tuple[float, Fit] | None = None  # its last value that led to a fit, and that fit
        self.is_at_root = True
        self.is_over = self.is_closed = False
        self.has_subproblems = not NO_SUBPROBLEMS.keys() <= options.keys()
        self._scale = _objective_size(search, form) / OBJECTIVE
        self._highs = _loaded(form, self._scale, options)
        self._highs.cbMipInterrupt.subscribe(self._on_check)
        self._highs.cbMipImprovingSolution.subscribe(self._on_point)
        self._highs.cbMipUserSolution.subscribe(self._on_request)
        self._thread = Thread(target=self._run, daemon=True)
        self._may_run, self._has_paused = Semaphore(0), Semaphore(0)
        self._pause_at = 0.0
        self._found: tuple[float, Floats] | None = None  # a new point, after its value
        self._offered: Support | None = None
        search.cleanup.callback(self.close)

    def offer(self, support: Support) -> None:
        """Tell HiGHS of a good support, which it takes when it next asks for one."""
        self._offered = support

    def advance(self) -> None:
        """Run for a slice of work. Then have the search fit and verify any better support."""
        began = self.meter.done
        try:
            if not self.is_over and self._found is None:
                self._run_slice()
            self._fit_found()
        finally:  # last, so that a slice that ran over does not lose its point
            self.search.work.add_done(self.meter.done - began)

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._may_run.release()
        if self._thread.ident is not None:
            self._thread.join()
        self._highs.disableCallbacks()  # they refer to it, and would keep its memory
        del self._highs, self.form

    def _run_slice(self) -> None:
        work, meter = self.search.work, self.meter
        has_begun = self._thread.ident is not None
        work.require(SLICE if has_begun else max(SLICE, meter.setup))
        self._pause_at = meter.done + SLICE
        if not has_begun:
            self._start()
        self._may_run.release()
        self._has_paused.acquire()

    def _fit_found(self) -> None:
        search = self.search
        if self._found is not None:
            value, point = self._found
            support = self.form.support(point)  # it meets a knapsack only to HiGHS's tolerance
            if value < search.value - search.tolerance / 4 and search.rules.allows(support):
                self.best = value, search.fit(support, search.incumbent)
            self._found = None

    def _start(self) -> None:
        if self._offered is None:
            accepted(self._highs.setOptionValue("objective_bound", self.search.value / self._scale))
        else:
            binaries, values = self._take_offer()
            accepted(self._highs.setSolution(len(binaries), binaries, values))
        limit_time(self._highs, self.search.work.deadline)
        self.meter.note_start(self.has_subproblems)
        self._thread.start()

    def _take_offer(self) -> tuple[np.ndarray, Floats]:
        """The binaries and their values. HiGHS works out the rest."""
        support, self._offered = self._offered, None
        return self.form.binaries, 1.0 * np.isin(self.form.choices, list(support or ()))

    # The rest runs on HiGHS's thread.

    def _run(self) -> None:
        try:
            self._may_run.acquire()
            with releasing_scheduler():
                self._highs.run()
            self._conclude(self._highs.getModelStatus())
        finally:
            self.is_over = True
            self._has_paused.release()

    def _conclude(self, status: highspy.HighsModelStatus) -> None:
        if status == highspy.HighsModelStatus.kInfeasible:
            self.bound = np.inf
        elif status == highspy.HighsModelStatus.kOptimal:
            info = self._highs.getInfo()
            point = self._highs.getSolution().col_value
            self.bound = self._scale * info.mip_dual_bound
            self._found = self._scale * info.objective_function_value, np.array(point)

    def _on_check(self, event: Any) -> None:
        bound = self._scale * event.data_out.mip_dual_bound
        self.is_at_root = not event.data_out.mip_node_count
        self.meter.note_check(self.is_at_root, has_bound_risen=bound > self.bound)
        self.bound = max(self.bound, bound)
        if self.meter.done >= self._pause_at and not self.is_closed:
            self._has_paused.release()
            self._may_run.acquire()
        event.interrupt(self.is_closed)

    def _on_point(self, event: Any) -> None:
        value = self._scale * event.data_out.objective_function_value
        self._found = value, np.array(event.data_out.mip_solution)

    def _on_request(self, event: Any) -> None:
        if self._offered is not None:
            event.data_in.setSolution(*self._take_offer())
            event.data_in.repairSolution()


def _loaded(form: BigM, scale: float, options: dict[str, Any]) -> highspy.Highs:
    program = form.program
    scaled = program._replace(cost=program.cost / scale, constant=program.constant / scale)
    highs = loaded(scaled, mip_abs_gap=0.0, **options)
    kinds = np.full(len(form.choices), highspy.HighsVarType.kInteger)
    accepted(highs.changeColsIntegrality(len(kinds), form.binaries, kinds))
    return highs


def _objective_size(search: Search, form: BigM) -> float:
    """The magnitude of its terms at the incumbent, unless there is none, or it fits exactly."""
    of_columns = typical(form.program.cost) or 1.0
    if search.value == np.inf:
        return of_columns
    return max(search.tolerance / OPTIMAL, of_columns / OBJECTIVE)
