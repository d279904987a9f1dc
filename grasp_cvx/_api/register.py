"""Make `problem.solve(method="grasp", ...)` work."""

from typing import Any

import cvxpy as cp
from cvxpy.reductions.solution import Solution

from grasp_cvx._api.solve import solve


def solve_problem(problem: cp.Problem, *args: Any, **options: Any) -> float:
    result = solve(problem, *args, **options)
    # CVXPY's public way in, `unpack`, takes only its own statuses, which would claim an optimum.
    problem._value, problem._status = result.value, result.status
    primal = {v.id: v.value for v in problem.variables() if v.value is not None}
    dual = {c.id: c.dual_value for c in problem.constraints if c.dual_value is not None}
    problem._solution = Solution(result.status, result.value, primal, dual, {})
    problem._solver_stats = problem._compilation_time = problem._solve_time = None
    return result.value


def register() -> None:
    cp.Problem.register_solve("grasp", solve_problem)
