"""Make `problem.solve(method="grasp", ...)` work."""

import inspect
import time
from typing import Any

import cvxpy as cp

from grasp_cvx._api.job import Resolve
from grasp_cvx._api.solve import RULE_KEYWORDS, is_given, solve
from grasp_cvx._api.verdict import cvxpy_status
from grasp_cvx._counts.columns import holds_indicators
from grasp_cvx._cvxpy import MI_SOLVERS, SolverStats, set_solution
from grasp_cvx._warnings import warn

OWN_KEYWORDS = inspect.signature(solve).parameters.keys()
# CVXPY's keywords: those that only say how to compile or log, and those that ask for another task.
WITHOUT_EFFECT = "enforce_dpp", "ignore_dpp", "canon_backend", "bibtex", "solver_verbose"
OTHER_TASKS = "gp", "qcp", "nlp", "requires_grad"


def solve_problem(
    problem: cp.Problem, *args: Any, warm_start: bool = False, **keywords: Any
) -> float:
    began = time.perf_counter()
    options = _as_options(keywords)
    options["start"] = Resolve(options.get("start"), warm_start)
    holds_counts = holds_indicators([problem])
    is_convex = not holds_counts and not any(is_given(options.get(k)) for k in RULE_KEYWORDS)
    if is_convex:
        options = _with_all_kept(problem, options, has_variable=bool(args))
    result = solve(problem, *args, **options)
    status = result.status
    stats = None
    if holds_counts or is_convex:
        status = cvxpy_status(result, options.get("gap"))
        stats = SolverStats("GRASP", time.perf_counter() - began, None, result.iterations, result)
    set_solution(problem, result.value, status, stats)
    if is_convex:
        warn(
            "The problem has nothing to count, so it was solved as a convex one. "
            "For a sparse point, give a sparsity, such as sparsity=5."
        )
    return result.value


def _as_options(keywords: dict[str, Any]) -> dict[str, Any]:
    """The arguments for `solve`. As in CVXPY, any further keyword is an option of the solver."""
    for name in OTHER_TASKS:
        if keywords.get(name):
            raise ValueError(
                f"method='grasp' solves convex (DCP) problems, and cannot honour {name}=True. "
                "Drop one of the two."
            )
    options = {name: value for name, value in keywords.items() if name in OWN_KEYWORDS}
    known = {*options, *WITHOUT_EFFECT, *OTHER_TASKS}
    of_solver = {name: value for name, value in keywords.items() if name not in known}
    if of_solver and options.get("solver") is None:
        raise TypeError(
            f"method='grasp' got an unexpected keyword argument {next(iter(of_solver))!r}. "
            "Check its spelling; or, if it is a solver's option, name that solver with solver=."
        )
    if of_solver:
        options["solver_options"] = {**(options.get("solver_options") or {}), **of_solver}
    return options


def _with_all_kept(
    problem: cp.Problem, options: dict[str, Any], has_variable: bool
) -> dict[str, Any]:
    """Change the options so that they leave one convex fit.

    The client may have booleans at other times, so a mixed-integer solver is ignored here too.
    """
    options = options | {"sparsity": 0, "keep": True}
    if not has_variable and options.get("variable") is None:
        options["variable"] = max(problem.variables(), key=lambda v: v.size, default=None)
    if str(options.get("solver")).upper() in MI_SOLVERS:
        options |= {"solver": None, "solver_options": None}
    return options


def register() -> None:
    cp.Problem.register_solve("grasp", solve_problem)
