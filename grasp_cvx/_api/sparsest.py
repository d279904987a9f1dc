"""`sparsest`: the fewest nonzeros that meet some constraints."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import Job, guarded
from grasp_cvx._api.report import finish, unread
from grasp_cvx.result import Iteration, Result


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
    seed: int = 0,
) -> Result:
    """Look for the point with the fewest nonzeros, or groups, that meets the constraints.

    It tries reweighted l1 and greedy selection, and then searches for one nonzero fewer, again and
    again. With `gap=0`, it goes on until it has proven that no fewer will do. Each argument is as
    in `solve`; `max_iter` applies to each size tried.

    Returns
    -------
    Result
        Its `value` is the number of nonzeros, or groups, not counting those in `keep`. Its
        `history` runs through all the sizes tried.
    """
    options = Options(
        variant,
        solver,
        solver_options,
        None,
        effort,
        gap,
        max_iter,
        time_limit,
        callback,
        verbose,
        seed,
    )
    with guarded():
        keywords = groups, keep, limits, min_nonzero, 1.0  # each nonzero costs one
        job = begin(cp.Minimize(0), variable, constraints, keywords, start, options)
        if not isinstance(job, Job):
            return unread(job)
        return finish(job, job.solve(None))[0]
