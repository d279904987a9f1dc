"""A linear program whose costs and bounds change, for the simplex method of HiGHS."""

from functools import cached_property

import highspy
import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._highs.instance import Refused, accepted, limit_time, loaded, on_own_thread
from grasp_cvx._types import LinearProgram
from grasp_cvx._work import OutOfWork, Work

MOST_PIVOTS = 15  # for each row, five times the usual: with more, the simplex method has stalled


def simplex_work(rows: float, columns: float, entries: float, pivots: float) -> float:
    """The work of one solve with this many pivots. The coefficients were fitted to timings."""
    return 440 + 0.25 * (rows + columns) + pivots * (10 + 0.02 * rows + 0.003 * entries)


class WarmProgram:
    """Each solve starts from the last basis, stays within the cap on work, and is charged for."""

    def __init__(self, program: LinearProgram, work: Work) -> None:
        self._program = program
        self._work = work
        self._cost_size = 1.0  # the costs are divided by it, as HiGHS's tolerances are absolute

    @cached_property
    def _highs(self) -> highspy.Highs:
        zeros = np.zeros(len(self._program.cost))
        blank = self._program._replace(cost=zeros, constant=0.0, lower=zeros, upper=zeros)
        return loaded(blank, simplex_strategy=0)  # primal steps after new costs, and else dual ones

    def solve(self, cost: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """A minimiser, or None if HiGHS finds none."""
        rows, width = self._program.A.shape
        self._work.add(simplex_work(rows, width, entries=0, pivots=0))
        if not np.isfinite(cost).all():  # HiGHS would loop for ever, past all its limits
            return None
        self._cost_size = typical(cost) or 1.0
        columns = np.arange(width, dtype=np.int32)
        try:
            accepted(self._highs.changeColsBounds(len(cost), columns, lower.copy(), upper.copy()))
            accepted(self._highs.changeColsCost(len(cost), columns, cost / self._cost_size))
        except Refused:
            return None
        return np.array(self._highs.getSolution().col_value) if self._run() else None

    def row_duals(self) -> Floats:
        return self._cost_size * np.array(self._highs.getSolution().row_dual)

    def reduced_costs(self) -> Floats:
        return self._cost_size * np.array(self._highs.getSolution().col_dual)

    def _run(self) -> bool:
        """Returns whether it found a minimiser."""
        highs, work = self._highs, self._work
        shape = highs.getNumRow(), highs.getNumCol(), highs.getNumNz()
        pivot_work = simplex_work(*shape, 1) - simplex_work(*shape, 0)
        most = MOST_PIVOTS * (highs.getNumRow() + 10)
        cap = int(min(most, work.left / pivot_work))
        accepted(highs.setOptionValue("simplex_iteration_limit", cap))
        limit_time(highs, work.deadline)
        status = on_own_thread(highs.run)
        validity, pivots = highs.getInfoValue("simplex_iteration_count")
        is_counted = validity == highspy.HighsStatus.kOk and pivots >= 0  # not after a failure
        work.add_done(pivot_work * (pivots if is_counted else min(highs.getNumRow(), cap)))
        if cap < most and highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
            raise OutOfWork(pivot_work)  # the next solve goes on from this basis
        if status == highspy.HighsStatus.kError:
            highs.clearSolver()  # or the next run would start from the basis that failed
            return False
        is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        solution = highs.getSolution()
        return bool(is_optimal and solution.value_valid and solution.dual_valid)
