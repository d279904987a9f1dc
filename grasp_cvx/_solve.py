"""`solve`, the main entry point."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from grasp_cvx._arguments import Options, count
from grasp_cvx._job import Job, guarded
from grasp_cvx._report import finish
from grasp_cvx.result import Iteration, Result


def solve(
    objective: cp.Expression | cp.Minimize | cp.Maximize | cp.Problem,
    variable: cp.Variable | None = None,
    *,
    sparsity: int,
    constraints: Iterable[cp.Constraint] = (),
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    step: float | None = None,
    max_iter: int = 100,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Result:
    """Optimise a convex model with at most `sparsity` nonzeros in one of its variables.

    The search is a heuristic: its point is feasible, but not proven to be the best. Afterwards
    all the model's variables hold that point.

    Parameters
    ----------
    objective : Expression, Minimize, Maximize or Problem
        A plain expression is minimised. Parameters are read at their current values.
    variable : Variable, optional
        The variable to make sparse, of any shape. May be left out if the model has one variable,
        or just one that is not a scalar. All other variables are free.
    sparsity : int
        At most this many nonzero entries, or groups. More than there are means no limit.
    constraints : list of Constraint
        Convex constraints, besides those of a `Problem`.
    groups : array_like, optional
        Labels, integers or strings, that broadcast to the variable's shape. A group enters or
        leaves whole. `np.arange(p)[:, None]` selects rows of a matrix.
    keep : array_like, optional
        Entries that are always free and outside the budget: flat indices, or a mask.
    variant : str
        `"refined"` (GraSP and local search), `"standard"` (the paper's Algorithm 1),
        `"debiased"`, `"newton"`, `"gradient"` (its variants) or `"forward"` (matching pursuit).
    solver : str, optional
        The CVXPY solver for every restricted problem. By default, Newton's method where the
        model is smooth and unconstrained; else CLARABEL, falling back on ECOS and SCS.
    solver_options : dict, optional
        Settings for the named solver.
    start : array_like or Result, optional
        A point to start from. A value left in the variable is never used.
    step : float, optional
        The step length of `"newton"` and `"gradient"`; by default found by backtracking.
    max_iter : int
        The most iterations. `"forward"` takes one for each nonzero.
    time_limit : float, optional
        Seconds after which to return the best point so far; checked between restricted solves.
    callback : callable, optional
        Called with each `Iteration`. A true return value stops the search.
    verbose : bool
        Print a line for each iteration.

    Returns
    -------
    Result
        With a warning if it has no point.

    Raises
    ------
    ValueError, TypeError
        For a bad argument or bad data.
    cvxpy.DCPError
        If the model is not convex by CVXPY's rules.
    cvxpy.SolverError
        If the solver is missing, does not take the model, or keeps failing.
    """
    sparsity = count("sparsity", sparsity)
    options = Options(
        variant, solver, solver_options, step, max_iter, time_limit, callback, verbose
    )
    with guarded():
        job = Job(objective, variable, constraints, groups, keep, start, options)
        return finish(job, job.search(sparsity, job.start))
