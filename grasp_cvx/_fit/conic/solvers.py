"""Run one CVXPY solver on one problem, quietly."""

import threading
import time
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from math import inf
from typing import Any, NamedTuple

import cvxpy as cp

from grasp_cvx._cvxpy import INSTALLED_SOLVERS, Solution, failure_solution
from grasp_cvx._fit.work import STEPS
from grasp_cvx._highs.instance import on_own_thread
from grasp_cvx._work import SECOND, Ending, OutOfWork, Stop, Work

FALLBACK_ORDER = ("CLARABEL", "ECOS", "SCS")

KNOWN_LAYOUT = (*FALLBACK_ORDER, "OSQP", "HIGHS")  # the solvers whose data layout we know

# Settings to try in turn, under the user's own. The first-order solvers' defaults are too loose
# for a point that is feasible to 1e-6; OSQP's adaptive step stalls on many linear programs; and
# the QP method of HiGHS can cycle for ever.
ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [{"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}],
    "OSQP": [
        {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 10_000},
        {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 100_000, "adaptive_rho": False},
    ],
    "HIGHS": [{"qp_iteration_limit": 20_000}],
}

# What each solver calls its time limit. ECOS has none.
CLOCKS = dict.fromkeys(("CLARABEL", "OSQP", "HIGHS"), "time_limit") | {"SCS": "time_limit_secs"}


class StepLimit(NamedTuple):
    """How one solver's iterations are capped and charged."""

    option: str
    default: int
    cost: float  # of one, in steps of an interior-point method


STEP_LIMITS = {
    "CLARABEL": StepLimit("max_iter", 200, 1.0),
    "ECOS": StepLimit("max_iters", 100, 1.0),
    "SCS": StepLimit("max_iters", 100_000, 0.02),
    "OSQP": StepLimit("max_iter", 10_000, 0.02),
}

ECOS_STEPS = 30  # it seldom takes more
SLOW_STEP = 3  # times the forecast of a step: what to allow for one

# Older CVXPY versions compile under a process-wide flag that changes how Parameters are read.
COMPILING = threading.RLock()


class Unsuitable(cp.SolverError):
    """The solver does not take this class of problem."""


def is_installed(solver: str) -> bool:
    # cp.installed_solvers() tries every import again; this list was made once.
    return solver in INSTALLED_SOLVERS


class Compiled(NamedTuple):
    """A problem, and what `Problem.get_problem_data` returns for it."""

    problem: cp.Problem
    data: dict[str, Any]
    chain: Any
    inverse: Any


def compile_for(problem: cp.Problem, solver: str, options: dict[str, Any]) -> Compiled:
    try:
        with COMPILING:
            parts = problem.get_problem_data(solver, solver_opts=deepcopy(options))
        return Compiled(problem, *parts)
    except cp.SolverError as error:
        raise Unsuitable(
            f"{solver} cannot solve this model: {error} Choose another solver, or solver=None."
        ) from None


def run_solver(
    compiled: Compiled, solver: str, options: dict[str, Any], work: Work, step_work: float
) -> Solution:
    """Solve within the deadline and the cap on work, and charge for the steps that were taken.

    ECOS has no clock, so it gets as many steps as there is time for.

    These are the steps of `Problem.solve` less its warnings, which could only be silenced by
    changing the filters of every thread.
    """
    nested = {key for value in options.values() if isinstance(value, Mapping) for key in value}
    for defaults in ATTEMPTS.get(solver, [{}]):
        seconds = max(work.deadline - time.perf_counter(), 1e-3)
        if seconds < inf and solver in CLOCKS:
            defaults = defaults | {CLOCKS[solver]: seconds}
        steps = seconds * SECOND / (SLOW_STEP * step_work)
        is_short = solver == "ECOS" and steps < ECOS_STEPS
        if is_short:
            defaults = defaults | {"max_iters": int(steps) + 1}
        defaults = {key: value for key, value in defaults.items() if key not in nested}
        solution = _capped(compiled, solver, defaults | deepcopy(options), work, step_work)
        if solution.status != cp.OPTIMAL and is_short:
            raise Stop(Ending.TIME_LIMIT)
        if solution.status not in (cp.USER_LIMIT, cp.SOLVER_ERROR):
            break
    return solution


def _capped(
    compiled: Compiled, solver: str, options: dict[str, Any], work: Work, step_work: float
) -> Solution:
    """A solver whose steps we cannot count pays in advance for the usual number."""
    limit = STEP_LIMITS.get(solver)
    if limit is None:
        work.add(STEPS * step_work)
        solution = _attempt(compiled, solver, options)
        work.add_done(0.0)  # for a look at the clock
        return solution
    work.require(STEPS * step_work)
    each, asked = limit.cost * step_work, options.get(limit.option, limit.default)
    cap = int(min(asked, work.left / each))
    solution = _attempt(compiled, solver, options | {limit.option: cap})
    taken = (solution.attr or {}).get(cp.settings.NUM_ITERS) or min(STEPS / limit.cost, cap)
    work.add_done(taken * each)
    if taken >= cap < asked:
        raise OutOfWork(each)
    return solution


def _attempt(compiled: Compiled, solver: str, options: dict[str, Any]) -> Solution:
    if "eps" in options:  # SCS's older name for both tolerances
        options["eps_abs"] = options["eps_rel"] = options.pop("eps")
    verbose, (problem, data, chain, inverse) = options.pop("verbose", False), compiled
    if solver == "CLARABEL" and not data["dims"].psd:
        # Clarabel's own choice for larger problems is up to four times slower on our tall blocks.
        options.setdefault("direct_solve_method", "qdldl")
    solve = partial(chain.solve_via_data, problem, dict(data), False, verbose, options)
    try:
        raw = on_own_thread(solve) if solver == "HIGHS" else solve()
    except cp.SolverError:
        return failure_solution(cp.SOLVER_ERROR)
    if _was_interrupted(solver, raw):
        raise KeyboardInterrupt
    solution = chain.invert(raw, inverse)
    if solver == "OSQP":  # CVXPY passes the count on only along with a point
        solution.attr[cp.settings.NUM_ITERS] = raw.info.iter
    return solution


def _was_interrupted(solver: str, raw: Any) -> bool:
    """These solvers catch Ctrl-C themselves, and report it as one more way to fail."""
    if solver == "SCS":
        return bool(raw["info"]["status_val"] == -5)
    if solver == "ECOS":
        return bool(raw["info"]["exitFlag"] == -4)
    return solver == "OSQP" and raw.info.status == "interrupted"
