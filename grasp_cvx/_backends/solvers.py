"""Run one CVXPY solver on one problem, quietly."""

import threading
import time
from math import inf
from typing import Any

import cvxpy as cp

from grasp_cvx._search.protocol import Stop

FALLBACK_ORDER = ("CLARABEL", "ECOS", "SCS")

RESCALABLE = (*FALLBACK_ORDER, "OSQP", "HIGHS")  # the solvers whose data layout we know

# Settings to try in turn, under the user's own. The first-order solvers' defaults are too loose
# for a point that is feasible to 1e-6; OSQP's adaptive step stalls on many linear programs; and
# the QP method of HiGHS can cycle for ever.
ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}],
    "OSQP": [
        {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 10_000},
        {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "adaptive_rho": False},
    ],
    "HIGHS": [{"qp_iteration_limit": 20_000}],
}

# What each solver calls its time limit. ECOS has none.
CLOCKS = dict.fromkeys(("CLARABEL", "OSQP", "HIGHS"), "time_limit") | {"SCS": "time_limit_secs"}

# Older CVXPY versions compile under a process-wide flag that changes how Parameters are read.
COMPILING = threading.RLock()


class Unsuitable(cp.SolverError):
    """The solver does not take this class of problem."""


def is_installed(solver: str) -> bool:
    # cp.installed_solvers() tries every import again; this list was made once.
    return solver in cp.reductions.solvers.defines.INSTALLED_SOLVERS


def run_solver(
    problem: cp.Problem, solver: str, options: dict[str, Any], size: float, deadline: float
) -> str:
    """Solve, leave any solution in the problem's variables, and return the status.

    `size` is the expected size of the variables, by which the solver sees them divided. A solve
    that is cut short by `deadline`, on the clock of `time.perf_counter`, raises `Stop`.
    These are the steps of `Problem.solve` less its warnings, which could only be silenced by
    changing the filters of every thread.
    """
    for defaults in ATTEMPTS.get(solver, [{}]):
        if deadline < inf and solver in CLOCKS:
            defaults = defaults | {CLOCKS[solver]: max(deadline - time.perf_counter(), 1e-3)}
        status = _attempt(problem, solver, defaults | options, size)
        if status != cp.OPTIMAL and time.perf_counter() > deadline:
            raise Stop("time_limit")
        if status not in (cp.USER_LIMIT, cp.SOLVER_ERROR):
            break
    return status


def _attempt(problem: cp.Problem, solver: str, options: dict[str, Any], size: float) -> str:
    if "eps" in options:  # SCS's older name for both tolerances
        options["eps_abs"] = options["eps_rel"] = options.pop("eps")
    verbose = options.pop("verbose", False)
    try:
        with COMPILING:
            data, chain, inverse_data = problem.get_problem_data(solver, solver_opts=options)
    except cp.SolverError as error:
        raise Unsuitable(
            f"{solver} cannot solve this model: {error} Choose another solver, or solver=None."
        ) from None
    if solver == "CLARABEL" and not data["dims"].psd:
        # Clarabel's own choice for larger problems is up to four times slower on our tall blocks.
        options.setdefault("direct_solve_method", "qdldl")
    size = size if solver in RESCALABLE else 1.0
    if size != 1:
        data = _rescaled(data, size)
    try:
        raw = chain.solve_via_data(problem, data, False, verbose, options)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    if _was_interrupted(solver, raw):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse_data)
    if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        if size != 1:
            solution.primal_vars = {key: size * v for key, v in solution.primal_vars.items()}
            solution.dual_vars = {key: v / size for key, v in solution.dual_vars.items()}
        problem.unpack(solution)
    return str(solution.status)


def _rescaled(data: dict[str, Any], size: float) -> dict[str, Any]:
    """The same problem in `x / size`. Cones do not change under scaling, so only vectors do."""
    factors = {"P": size**2, "c": size, "q": size, "b": 1 / size}
    factors |= dict.fromkeys(
        ("h" if "h" in data else "G", "lower_bounds", "upper_bounds"), 1 / size
    )
    return data | {key: k * data[key] for key, k in factors.items() if data.get(key) is not None}


def _was_interrupted(solver: str, raw: Any) -> bool:
    """These solvers catch Ctrl-C themselves, and report it as one more way to fail."""
    if solver == "SCS":
        return bool(raw["info"]["status_val"] == -5)
    if solver == "ECOS":
        return bool(raw["info"]["exitFlag"] == -4)
    return solver == "OSQP" and raw.info.status == "interrupted"
