"""Run one CVXPY solver on one problem, quietly."""

import threading
from typing import Any

import cvxpy as cp

FALLBACK_ORDER = ("CLARABEL", "ECOS", "SCS")

# The first-order solvers' defaults are too loose for a point that is feasible to 1e-6.
DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 20_000},
}

# Older CVXPY versions compile under a process-wide flag that changes how Parameters are read.
COMPILING = threading.RLock()


class Unsuitable(cp.SolverError):
    """The solver does not take this class of problem."""


def is_installed(solver: str) -> bool:
    # cp.installed_solvers() tries every import again; this list was made once.
    return solver in cp.reductions.solvers.defines.INSTALLED_SOLVERS


def run_solver(problem: cp.Problem, solver: str, options: dict[str, Any]) -> str:
    """Solve, leave any solution in the problem's variables, and return the status.

    These are the steps of `Problem.solve` less its warnings, which could only be silenced by
    changing the filters of every thread.
    """
    defaults = {} if "eps" in options else DEFAULT_OPTIONS.get(solver, {})
    options = defaults | options
    verbose = options.pop("verbose", False)
    try:
        with COMPILING:
            data, chain, inverse_data = problem.get_problem_data(solver, solver_opts=options)
    except cp.SolverError as error:
        raise Unsuitable(
            f"{solver} cannot solve this model: {error} Choose another solver, or solver=None."
        ) from None
    try:
        raw = chain.solve_via_data(problem, data, False, verbose, options)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    if _was_interrupted(solver, raw):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse_data)
    if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        problem.unpack(solution)
    return str(solution.status)


def _was_interrupted(solver: str, raw: Any) -> bool:
    """These solvers catch Ctrl-C themselves, and report it as one more way to fail."""
    if solver == "SCS":
        return bool(raw["info"]["status_val"] == -5)
    if solver == "ECOS":
        return bool(raw["info"]["exitFlag"] == -4)
    return solver == "OSQP" and raw.info.status == "interrupted"
