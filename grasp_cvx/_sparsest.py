"""`sparsest`: the fewest nonzeros that meet some constraints."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._arguments import Options
from grasp_cvx._job import Job, Outcome, guarded
from grasp_cvx._report import finish
from grasp_cvx._search.feasibility import is_infeasible
from grasp_cvx._search.protocol import Fit
from grasp_cvx.result import Iteration, Result


def sparsest(
    constraints: Iterable[cp.Constraint],
    variable: cp.Variable | None = None,
    *,
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Result:
    """Look for the point with the fewest nonzeros, or groups, that meets the constraints.

    The sparsity doubles until a feasible support turns up, and then falls for as long as a smaller
    one can be found. The arguments are those of `solve`; `max_iter` applies to each size tried.

    Returns
    -------
    Result
        Its `value` is the number of nonzeros, or groups, not counting those in `keep`. Its
        `history` runs through all the sizes tried.
    """
    options = Options(
        variant, solver, solver_options, None, max_iter, time_limit, callback, verbose
    )
    with guarded():
        job = Job(cp.Minimize(0), variable, constraints, groups, keep, start, options)
        outcome = _descend(job)
        result = finish(job, outcome)
    if outcome.point is None:
        return result
    return replace(result, value=float(_size(job, outcome.point)))


def _size(job: Job, point: Fit) -> int:
    return job.forced + len(job.groups.of(point.columns[np.flatnonzero(point.values)]))


def _descend(job: Job) -> Outcome:
    history: list[Iteration] = []

    def attempt(sparsity: int, start: Fit | None, thorough: bool) -> Outcome:
        outcome = job.search(sparsity, start, thorough)
        history.extend(outcome.history)
        return replace(outcome, history=history)

    interrupted = ("stopped", "time_limit")
    size = job.forced if job.start is None else _size(job, job.start)
    best = attempt(size, job.start, thorough=False)
    if best.point is None and best.status not in interrupted and is_infeasible(best.search):
        return best
    while best.point is None:
        if size >= job.forced + job.groups.count or best.status in interrupted:
            return best
        size = max(2 * size, 1)
        best = attempt(size, None, thorough=False)

    # Take long strides while they work; only a failure at one less, searched in full, is final.
    stride = max(1, size // 4)
    while best.point is not None and best.status not in interrupted:
        size = _size(job, best.point)
        if size == job.forced:
            break
        trial = attempt(max(size - stride, job.forced), best.point, thorough=stride == 1)
        if trial.point is not None:
            best = trial
        elif stride == 1 or trial.status in interrupted:
            return replace(best, status=trial.status)
        else:
            stride //= 2
    return best
