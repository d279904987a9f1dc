"""Load a program into HiGHS, and run it without disturbing the user's own instances.

HiGHS keeps one scheduler for each calling thread. The first run fixes its number of threads, and a
later run that asks for another number fails. So all our runs are on a thread of their own.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import highspy
import numpy as np

from grasp_cvx._types import LinearProgram

T = TypeVar("T")


class Refused(Exception):
    """HiGHS did not take a model, an option or a change, as it does not take a huge number."""


def releasing_scheduler(run: Callable[[], T]) -> T:
    """Run HiGHS, and then end its scheduler. On Windows, a thread with a live one may hang."""
    try:
        return run()
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def on_own_thread(run: Callable[[], T]) -> T:
    """The result of a function that runs HiGHS. Ctrl-C takes effect when it has ended."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(releasing_scheduler, run).result()


def accepted(status: highspy.HighsStatus) -> None:
    """A warning means that HiGHS dropped a tiny entry or saw crossed bounds, and went on."""
    if status == highspy.HighsStatus.kError:
        raise Refused


def loaded(program: LinearProgram, **options: Any) -> highspy.Highs:
    """An instance that prints nothing, and whose steps do not depend on the number of cores."""
    highs = highspy.Highs()
    for name, value in ({"output_flag": False, "threads": 1} | options).items():
        accepted(highs.setOptionValue(name, value))
    lp, A = highspy.HighsLp(), program.A
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = program.cost.astype(np.float64), program.constant
    lp.col_lower_, lp.col_upper_ = program.lower.tolist(), program.upper.tolist()
    lp.row_lower_, lp.row_upper_ = program.row_lower.tolist(), program.row_upper.tolist()
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    accepted(highs.passModel(lp))
    return highs


def limit_time(highs: highspy.Highs, deadline: float) -> None:
    """HiGHS's clock runs on from one run to the next."""
    left = max(deadline - time.perf_counter(), 0.0)
    accepted(highs.setOptionValue("time_limit", highs.getRunTime() + left))
