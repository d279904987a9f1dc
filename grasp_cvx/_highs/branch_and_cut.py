"""One run of HiGHS's branch and cut, which can be paused.

HiGHS runs on a thread of its own, and calls us whenever it checks its limits. To pause it, the call
simply does not return. So its cuts and its tree are kept, and only one thread runs at any time.
"""

from collections.abc import Callable
from threading import Semaphore, Thread
from typing import Any

import highspy
import numpy as np

from grasp_cvx._arrays import Floats
from grasp_cvx._highs.instance import accepted, limit_time, loaded, releasing_scheduler
from grasp_cvx._types import LinearProgram

# These heuristics solve sub-problems, within which HiGHS makes no checks.
NO_SUBPROBLEMS = {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}
SUBPROBLEMS_AT_ROOT = {"mip_heuristic_effort": 0.0}  # a few, each with a limit on its nodes


class PausedRun:
    """The last columns of the program are `binaries`. HiGHS sees the objective divided by `scale`.

    `should_pause` is asked at each check, and told whether the bound has risen since the last.
    """

    def __init__(
        self,
        program: LinearProgram,
        binaries: np.ndarray,
        scale: float,
        options: dict[str, Any],
        should_pause: Callable[[bool], bool],
    ) -> None:
        self.bound = -np.inf
        self.found: tuple[float, Floats] | None = None  # its last new point, after its value
        self.offered: Floats | None = None  # values of the binaries, from which HiGHS makes a point
        self.is_at_root = True
        self.has_begun = self.is_over = self.is_closed = False
        self._binaries, self._scale, self._should_pause = binaries, scale, should_pause
        scaled = program._replace(cost=program.cost / scale, constant=program.constant / scale)
        self._highs = highs = loaded(scaled, mip_abs_gap=0.0, **options)
        kinds = np.full(len(binaries), highspy.HighsVarType.kInteger)
        accepted(highs.changeColsIntegrality(len(kinds), binaries, kinds))
        highs.cbMipInterrupt.subscribe(self._on_check)
        highs.cbMipImprovingSolution.subscribe(self._on_point)
        highs.cbMipUserSolution.subscribe(self._on_request)
        self._thread = Thread(target=self._run, daemon=True)
        self._may_run, self._has_paused = Semaphore(0), Semaphore(0)

    def resume(self, cutoff: float, deadline: float) -> None:
        """Let HiGHS go on until it pauses or ends. The arguments count only the first time."""
        if not self.has_begun:
            if self.offered is None:
                accepted(self._highs.setOptionValue("objective_bound", cutoff / self._scale))
            else:
                accepted(self._highs.setSolution(len(self.offered), self._binaries, self.offered))
            limit_time(self._highs, deadline)
            self.offered, self.has_begun = None, True
            self._thread.start()
        self._may_run.release()
        self._has_paused.acquire()

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._may_run.release()
        if self._thread.ident is not None:
            self._thread.join()
        self._highs.disableCallbacks()  # they refer to it, and would keep its memory
        del self._highs

    # The rest runs on HiGHS's thread.

    def _run(self) -> None:
        try:
            self._may_run.acquire()
            releasing_scheduler(self._highs.run)
            self._conclude(self._highs.getModelStatus())
        finally:
            self.is_over = True
            self._has_paused.release()

    def _conclude(self, status: highspy.HighsModelStatus) -> None:
        if status == highspy.HighsModelStatus.kInfeasible:
            self.bound = np.inf
        elif status == highspy.HighsModelStatus.kOptimal:
            info, point = self._highs.getInfo(), self._highs.getSolution().col_value
            self.bound = self._scale * info.mip_dual_bound
            self.found = self._scale * info.objective_function_value, np.array(point)

    def _on_check(self, event: Any) -> None:
        before = self.bound
        self.bound = max(before, self._scale * event.data_out.mip_dual_bound)
        self.is_at_root = not event.data_out.mip_node_count
        if self._should_pause(self.bound > before) and not self.is_closed:
            self._has_paused.release()
            self._may_run.acquire()
        event.interrupt(self.is_closed)

    def _on_point(self, event: Any) -> None:
        value = self._scale * event.data_out.objective_function_value
        self.found = value, np.array(event.data_out.mip_solution)

    def _on_request(self, event: Any) -> None:
        if self.offered is not None:
            event.data_in.setSolution(self._binaries, self.offered)
            event.data_in.repairSolution()
            self.offered = None
