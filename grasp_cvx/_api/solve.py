"""`solve`, the main entry point."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from grasp_cvx._api.arguments import Options, count
from grasp_cvx._api.begin import begin
from grasp_cvx._api.job import Job, guarded
from grasp_cvx._api.report import finish, unread
from grasp_cvx.result import Iteration, Result

RULE_KEYWORDS = "sparsity", "groups", "keep", "limits", "min_nonzero", "nonzero_cost"


def is_given(rule: Any) -> bool:
    """Whether one of the `RULE_KEYWORDS` says anything."""
    return not (rule is None or (isinstance(rule, tuple | list) and not rule))


def solve(
    objective: cp.Expression | cp.Minimize | cp.Maximize | cp.Problem,
    variable: cp.Expression | None = None,
    *,
    sparsity: int | None = None,
    constraints: Iterable[cp.Constraint] = (),
    groups: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, int]] = (),
    min_nonzero: ArrayLike | None = None,
    nonzero_cost: ArrayLike | None = None,
    effort: float = 1.0,
    gap: float | None = None,
    variant: str = "refined",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    start: ArrayLike | Result | None = None,
    step: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
    seed: int = 0,
) -> Result:
    """Optimise a convex model with at most `sparsity` nonzeros in a variable or an expression.

    The point is feasible and obeys every rule. `Result.gap` says how good it is proven to be.
    Afterwards the model's variables hold it, and the constraints hold the dual values of the fit on
    its support, or None if the point is no such fit.

    Parameters
    ----------
    objective : Expression, Minimize, Maximize or Problem
        A plain expression is minimised. Parameters are read at their current values. It and the
        constraints may hold `is_nonzero`, `count_nonzero`, and boolean variables.
    variable : Variable or Expression, optional
        What to make sparse: a real or complex variable of any shape, or an affine expression. May
        be left out if the model has one variable, or just one that is not a scalar.
    sparsity : int or None
        At most this many nonzero entries, or groups. None, beside `limits`, `min_nonzero`,
        `nonzero_cost` or the problem's own counts, sets no overall limit.
    constraints : list of Constraint
        Convex constraints, besides those of a `Problem`.
    groups : array_like, optional
        Labels, integers or strings, that broadcast to the variable's shape. A group enters or
        leaves whole. `np.arange(p)[:, None]` selects rows of a matrix.
    keep : array_like, optional
        Entries that are always free and outside `sparsity`: flat indices, or a mask.
    limits : list of (where, most)
        At most `most` nonzeros, or groups, among `where`, which is read as `keep` is. They may
        overlap: `([3, 7], 1)` means "not both". Kept entries in `where` count.
    min_nonzero : float or array_like, optional
        Each entry is zero, or at least this large in magnitude. Kept entries are exempt.
    nonzero_cost : float or array_like, optional
        The cost of each nonzero entry, or of each group in use, on whose entries it must be the
        same. Kept entries are free. `value`, `bound` and `gap` include the costs, which a
        `Maximize` subtracts. For the default variant only.
    effort : float
        Scales the search's budget, which is counted in work and not in seconds. With no `gap` or
        `time_limit`, more never gives a worse answer. `math.inf` searches until `time_limit`.
    gap : float, optional
        Go on until the value is proven to be within this relative gap of the best possible.
    variant : str
        `"refined"` (GraSP and local search), `"standard"` (the paper's Algorithm 1),
        `"debiased"`, `"newton"`, `"gradient"` (its variants) or `"forward"` (matching pursuit).
    solver : str, optional
        The CVXPY solver for every restricted problem. By default, the library's own Newton method
        where it applies; else CLARABEL, falling back on ECOS and SCS. With booleans, the name of a
        mixed-integer solver is ignored.
    solver_options : dict, optional
        Settings for the named solver.
    start : array_like or Result, optional
        A value of `Result.x` to start from, as well as zero. One left in the variable is not used.
    step : float, optional
        The step length of `"newton"` and `"gradient"`; by default found by backtracking.
    max_iter : int, optional
        The most iterations of the search; it does not limit a proof. By default 100 for the paper's
        four variants, and else no limit.
    time_limit : float, optional
        Seconds after which to return the best point so far, if there is one. The call may run
        over by a second, or by one factorisation.
    callback : callable, optional
        Called with each `Iteration`, and now and then in a proof. A true value stops the search.
    verbose : bool
        Print a line for each iteration, the progress of a long search or proof, and at the end
        each method's work and gains.
    seed : int
        Of the search's random generator. The same seed repeats exactly.

    Returns
    -------
    Result
        With a warning if it has no point, or a doubtful one.

    Raises
    ------
    ValueError, TypeError
        For a bad argument or bad data.
    cvxpy.DCPError
        If the model is not convex by CVXPY's rules, or on a support within the limits.
    cvxpy.SolverError
        If the solver is missing, does not take the model, or keeps failing.
    """
    if sparsity is not None:
        sparsity = count("sparsity", sparsity)
    has_rules = any(map(is_given, (sparsity, limits, min_nonzero, nonzero_cost)))
    keywords = (groups, keep, limits, min_nonzero, nonzero_cost) if has_rules else None
    if not has_rules and (groups is not None or keep is not None):
        raise TypeError(
            "Give a sparsity, such as sparsity=5: groups and keep mean nothing without one, or "
            "limits or nonzero_cost, and do not apply to the problem's own counts."
        )
    if nonzero_cost is not None and variant != "refined":
        raise ValueError(
            f"nonzero_cost is for the default variant, as {variant!r} keeps a fixed number of "
            "entries. Use variant='refined'."
        )
    options = Options(
        variant,
        solver,
        solver_options,
        step,
        effort,
        gap,
        max_iter,
        time_limit,
        callback,
        verbose,
        seed,
    )
    with guarded():
        job = begin(objective, variable, constraints, keywords, start, options)
        if not isinstance(job, Job):
            return unread(job)
        return finish(job, job.solve(sparsity))[0]
