"""`sparsest`: the fewest nonzeros that meet some constraints."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from math import ceil
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import Options
from grasp_cvx._api.job import INTERRUPTED, Attempt, Job, begin, guarded
from grasp_cvx._api.report import finish
from grasp_cvx._search.protocol import Fit
from grasp_cvx._search.relaxation import is_infeasible
from grasp_cvx.result import Iteration, Result

PASSING = 0.1  # of the effort, for a size at which a failure is not final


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

    The sparsity doubles until a feasible support turns up, and then falls for as long as a smaller
    one can be found. The arguments are those of `solve`; `max_iter` applies to each size tried.
    With `gap=0`, it goes on until it has proven that no fewer will do.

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
        records: list[Iteration] = []
        best, bound = _descend(job, records), -np.inf
        if options.gap is not None:
            best, bound = _prove(job, best, options.gap, records)
        best.history.records = records
        result = finish(job, best)
    if best.point is None:
        return result
    size = _size(job, best.point)
    return replace(result, value=float(size), bound=bound, gap=(size - bound) / max(size, 1))


def _size(job: Job, point: Fit) -> int:
    return job.forced + len(job.rules.groups.of(point.columns[np.flatnonzero(point.values)]))


def _descend(job: Job, records: list[Iteration]) -> Attempt:
    def attempt(sparsity: int, start: Fit | None, final: bool) -> Attempt:
        tried = job.search(sparsity, start, 1.0 if final else PASSING)
        records.extend(tried.history.records)
        return tried

    most = job.forced + job.rules.groups.count
    size = job.forced if job.start is None else _size(job, job.start)
    best = attempt(size, job.start, size >= most)
    if (
        best.point is None
        and best.status not in INTERRUPTED
        and (best.search.best is None or is_infeasible(best.search))
    ):
        return best
    while best.point is None:
        if size >= most or best.status in INTERRUPTED:
            return best
        size = min(max(2 * size, 1), most)
        best = attempt(size, None, size == most)

    # Take long strides while they work; only a failure at one less, searched in full, is final.
    stride = max(1, size // 4)
    while best.point is not None and best.status not in INTERRUPTED:
        size = _size(job, best.point)
        if size == job.forced:
            break
        trial = attempt(max(size - stride, job.forced), best.point, stride == 1)
        if trial.point is not None:
            best = trial
        elif stride == 1 or trial.status in INTERRUPTED:
            return replace(best, status=trial.status)
        else:
            stride //= 2
    return best


def _prove(job: Job, best: Attempt, gap: float, records: list[Iteration]) -> tuple[Attempt, float]:
    """Show ever larger sizes to be infeasible, so that there is a bound whenever time runs out."""
    if best.point is None and best.search.rules.sparsity == job.rules.groups.count:
        job.prove(best, 0.0)  # the other rules may leave no support at all
    bound = job.forced
    while best.point is not None and bound < (needed := ceil(_size(job, best.point) * (1 - gap))):
        if best.status in INTERRUPTED:
            return best, float(bound)
        trial = job.search(size := (bound + needed) // 2, best.point, PASSING / 10)
        job.prove(trial, 0.0)
        records.extend(trial.history.records)
        if trial.point is not None:
            best = trial
        elif trial.search.bound == np.inf:
            bound = size + 1
        else:
            return replace(best, status=trial.status), float(bound)
    return replace(best, status="optimal" if best.point is not None else best.status), float(bound)
