"""Call HiGHS so that it cannot disturb the user's own, and read nothing that it has not set.

HiGHS keeps one scheduler for each calling thread. The first run fixes its number of threads, and a
later run that asks for another number fails. So all our runs are on a thread of their own.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import highspy
import numpy as np

from grasp_cvx._arrays import Floats, typical
from grasp_cvx._types import LinearProgram
from grasp_cvx._work import OutOfWork, Work

T = TypeVar("T")

MOST_PIVOTS = 15  # for each row, five times the usual: with more, the simplex method has stalled


class Refused(Exception):
    """HiGHS did not take a model, an option or a change, as it does not take a huge number."""


@contextmanager
def releasing_scheduler() -> Iterator[None]:
    """On Windows, a thread that ends with a live scheduler may hang."""
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def on_own_thread(run: Callable[[], T]) -> T:
    """The result of a function that runs HiGHS. Ctrl-C takes effect when it has ended."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(releasing_scheduler()(run)).result()


def accepted(status: highspy.HighsStatus) -> None:
    """A warning means that HiGHS dropped a tiny entry or saw crossed bounds, and went on."""
    if status == highspy.HighsStatus.kError:
        raise Refused


def quiet_highs(**options: Any) -> highspy.Highs:
    """An instance that prints nothing, and whose steps do not depend on the number of cores."""
    highs = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        accepted(highs.setOptionValue(name, value))
    return highs


def loaded(program: LinearProgram, **options: Any) -> highspy.Highs:
    """A quiet instance that holds this program."""
    lp, A = highspy.HighsLp(), program.A
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = program.cost.astype(np.float64), program.constant
    lp.col_lower_, lp.col_upper_ = program.lower.tolist(), program.upper.tolist()
    lp.row_lower_, lp.row_upper_ = program.row_lower.tolist(), program.row_upper.tolist()
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    highs = quiet_highs(**options)
    accepted(highs.passModel(lp))
    return highs


def count_of(highs: highspy.Highs, name: str) -> int | None:
    """A count from the last run. After one that failed, HiGHS returns whatever was in memory."""
    status, count = highs.getInfoValue(name)
    return int(count) if status == highspy.HighsStatus.kOk and count >= 0 else None


def simplex_work(rows: float, columns: float, entries: float, pivots: float) -> float:
    """Of one solve that takes this many pivots. The coefficients were fitted to timings."""
    return 440 + 0.25 * (rows + columns) + pivots * (10 + 0.02 * rows + 0.003 * entries)


def run_simplex(highs: highspy.Highs, work: Work) -> bool:
    """Solve within the cap on work, and charge for it. Returns whether it found a minimiser."""
    shape = highs.getNumRow(), highs.getNumCol(), highs.getNumNz()
    overhead = simplex_work(*shape, 0)
    work.add(overhead)
    pivot_work = simplex_work(*shape, 1) - overhead
    most = MOST_PIVOTS * (highs.getNumRow() + 10)
    cap = int(min(most, work.left / pivot_work))
    accepted(highs.setOptionValue("simplex_iteration_limit", cap))
    limit_time(highs, work.deadline)
    status = on_own_thread(highs.run)
    pivots = count_of(highs, "simplex_iteration_count")
    work.add_done(pivot_work * (min(highs.getNumRow(), cap) if pivots is None else pivots))
    if cap < most and highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
        raise OutOfWork(pivot_work)  # the next solve goes on from this basis
    if status == highspy.HighsStatus.kError:
        highs.clearSolver()  # or the next run would start from the basis that failed
        return False
    is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    solution = highs.getSolution()
    return bool(is_optimal and solution.value_valid and solution.dual_valid)


def limit_time(highs: highspy.Highs, deadline: float) -> None:
    """HiGHS's clock runs on from one run to the next."""
    left = max(deadline - time.perf_counter(), 0.0)
    accepted(highs.setOptionValue("time_limit", highs.getRunTime() + left))


class WarmProgram:
    """A linear program whose costs and bounds change. Each solve starts from the last basis."""

    def __init__(self, program: LinearProgram, work: Work) -> None:
        zeros = np.zeros(len(program.cost))
        self._blank = program._replace(cost=zeros, constant=0.0, lower=zeros, upper=zeros)
        self._work = work
        self._highs: Any = None
        self._cost_size = 1.0  # the costs are divided by it, as HiGHS's tolerances are absolute

    def solve(self, cost: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """A minimiser, or None if HiGHS finds none."""
        self._cost_size = typical(cost) or 1.0
        columns = np.arange(len(cost), dtype=np.int32)
        try:
            if not np.isfinite(cost).all():  # HiGHS would loop for ever, past all its limits
                raise Refused
            # With this strategy, it takes primal steps after new costs, and else dual ones.
            self._highs = self._highs or loaded(self._blank, simplex_strategy=0)
            accepted(self._highs.changeColsBounds(len(cost), columns, lower.copy(), upper.copy()))
            accepted(self._highs.changeColsCost(len(cost), columns, cost / self._cost_size))
        except Refused:
            self._work.add(simplex_work(0, 0, 0, 0))
            return None
        is_solved = run_simplex(self._highs, self._work)
        return np.array(self._highs.getSolution().col_value) if is_solved else None

    def row_duals(self) -> Floats:
        """The rows' dual values at the last minimiser."""
        return self._cost_size * np.array(self._highs.getSolution().row_dual)
