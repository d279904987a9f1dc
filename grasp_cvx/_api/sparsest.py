"""`sparsest`: the fewest nonzeros that meet some constraints."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from math import ceil
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import Options
from grasp_cvx._api.job import GLANCE, INTERRUPTED, Attempt, Job, begin, guarded
from grasp_cvx._api.report import finish, unread
from grasp_cvx._search.baselines import greedy_selection
from grasp_cvx._search.reweighting import is_quick, reweighted_l1
from grasp_cvx._search.run import explore
from grasp_cvx._search.state import Search
from grasp_cvx.result import Iteration, Result

NO_FEWER = (
    "The search found no point with fewer nonzeros. To prove that there is none, ask for gap=0."
)


def sparsest(
    constraints: Iterable[cp.Constraint],
    variable: cp.Expression | None = None,
    *,
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, int]] = (),
    min_nonzero: ArrayLike | None = None,
    effort: float = 1.0,
    gap: float | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Result:
    """Look for the point with the fewest nonzeros, or groups, that meets the constraints.

    It finds a feasible point first, tries greedy selection and reweighted l1, and then searches
    for one nonzero fewer until that fails. With `gap=0`, it goes on until it has proven that no
    fewer will do. Each argument is as in `solve`; `max_iter` applies to each size tried.

    Returns
    -------
    Result
        Its `value` is the number of nonzeros, or groups, not counting those in `keep`. Its
        `history` runs through all the sizes tried.
    """
    options = Options(
        variant, solver, solver_options, None, effort, gap, max_iter, time_limit, callback, verbose
    )
    with guarded():
        job = begin(
            cp.Minimize(0),
            variable,
            constraints,
            (groups, keep, limits, min_nonzero),
            start,
            options,
        )
        if not isinstance(job, Job):
            return unread(job)
        records: list[Iteration] = []
        best, bound = _descend(job, records), -np.inf
        if options.gap is not None:
            best, bound = _prove(job, best, options.gap, records)
        best.history.records = records
        result = finish(job, replace(best, least_size=bound))
    if result.status == "converged":
        result = replace(result, message=NO_FEWER)
    return result


def _descend(job: Job, records: list[Iteration]) -> Attempt:
    """Find any feasible point, and then ask each method for one with fewer nonzeros."""
    plan = job.plan()
    methods: list[Callable[[Search], None]] = [greedy_selection, reweighted_l1]
    best = job.prepare(None)
    if job.start is None and job.options.variant == "refined" and is_quick(best.search):
        best = job.attempt(None, methods.pop())
        records.extend(best.history.records)
    if best.point is None and best.status not in INTERRUPTED:
        best = job.search(None, job.start, plan)
        records.extend(best.history.records)

    def default(search: Search) -> None:
        explore(search, plan, best.point)

    methods.append(default)
    while methods and best.point is not None and best.status not in INTERRUPTED:
        if (size := job.size(best.point)) == job.forced:
            break
        trial = job.attempt(size - 1, methods[0])
        records.extend(trial.history.records)
        if trial.point is None or methods[0] is not default:
            methods.pop(0)
        if trial.point is not None:
            plan.budget.note_gain()
        best = trial if trial.point is not None else replace(best, status=trial.status)
    return best


def _prove(job: Job, best: Attempt, gap: float, records: list[Iteration]) -> tuple[Attempt, float]:
    """Show ever larger sizes to be infeasible, so that there is a bound whenever time runs out."""
    if best.point is None and best.search.rules.sparsity == job.rules.groups.count:
        job.prove(best, 0.0)  # the other rules may leave no support at all
    bound = job.forced
    while best.point is not None and bound < (needed := ceil(job.size(best.point) * (1 - gap))):
        if best.status in INTERRUPTED:
            return best, float(bound)
        trial = job.search(size := (bound + needed) // 2, best.point, job.plan(GLANCE))
        job.prove(trial, 0.0)
        records.extend(trial.history.records)
        if trial.point is not None:
            best = trial
        elif trial.search.bound == np.inf:
            bound = size + 1
        else:
            return replace(best, status=trial.status), float(bound)
    return best, float(bound)
