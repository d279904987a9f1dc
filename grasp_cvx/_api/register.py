"""Make `problem.solve(method="grasp", ...)` work."""

import time
from typing import Any

import cvxpy as cp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from grasp_cvx._api.counts.columns import holds_indicators
from grasp_cvx._api.job import HELD_VALUES
from grasp_cvx._api.solve import solve
from grasp_cvx._api.verdict import cvxpy_status


def solve_problem(
    problem: cp.Problem, *args: Any, warm_start: bool = False, **options: Any
) -> float:
    began = time.perf_counter()
    if warm_start and options.get("start") is None:
        options["start"] = HELD_VALUES
    result = solve(problem, *args, **options)
    status, stats = result.status, None
    if holds_indicators([problem]):
        status = cvxpy_status(result, options.get("gap"))
        stats = SolverStats("GRASP", time.perf_counter() - began, None, result.iterations, result)
    # CVXPY's public way in, `unpack`, takes only its own statuses.
    problem._value, problem._status = result.value, status
    primal = {v.id: v.value for v in problem.variables() if v.value is not None}
    dual = {c.id: c.dual_value for c in problem.constraints if c.dual_value is not None}
    problem._solution = Solution(status, result.value, primal, dual, {})
    problem._solver_stats = stats
    problem._compilation_time = problem._solve_time = None
    return result.value


def register() -> None:
    cp.Problem.register_solve("grasp", solve_problem)
