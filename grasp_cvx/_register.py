"""Make `problem.solve(method="grasp", ...)` work."""

from typing import Any

import cvxpy as cp

from grasp_cvx._solve import solve


def solve_problem(problem: cp.Problem, *args: Any, **options: Any) -> float:
    result = solve(problem, *args, **options)
    # CVXPY's public way in, `unpack`, takes only its own statuses, which would claim an optimum.
    problem._value, problem._status = result.value, result.status
    return result.value


def register() -> None:
    cp.Problem.register_solve("grasp", solve_problem)
