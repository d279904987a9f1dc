"""The keywords and statuses of `problem.solve(method="grasp")`."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal

from grasp_cvx import count_nonzero

TARGET = np.array([3, -2, 2.5, 1, 0.5, -0.2])


@pytest.fixture
def subset():
    """Its value is 3.7."""
    x, z = cp.Variable(6), cp.Variable(6, boolean=True)
    return cp.Problem(cp.Minimize(cp.norm1(x - TARGET)), [cp.abs(x) <= 9 * z, cp.sum(z) <= 2])


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "HIGHS", "mip_rel_gap": 0.5},
        {"solver": "SCIP", "scip_params": {"limits/nodes": 1}},
        {"solver": "gurobi", "TimeLimit": 0},
        {"gp": False, "qcp": False, "requires_grad": False, "ignore_dpp": True},
        {"enforce_dpp": True, "canon_backend": "SCIPY"},
        {"solver_path": ["MOSEK", "HIGHS"], "gap": 1e-4},
    ],
)
def test_keywords_that_change_nothing(subset, keywords):
    assert subset.solve(method="grasp", **keywords) == pytest.approx(3.7)


@pytest.mark.parametrize("name", ["gp", "qcp", "nlp", "requires_grad"])
def test_another_task_is_refused(subset, name):
    with pytest.raises(ValueError, match=name):
        subset.solve(method="grasp", **{name: True})


def test_an_unknown_keyword_needs_a_solver(subset):
    with pytest.raises(TypeError, match=r"'sparsty'.*solver="):
        subset.solve(method="grasp", sparsty=2)


def test_a_named_solver_gets_its_options():
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.norm1(normal(9, 6) @ x - 1)), [cp.sum(x) == 1])
    problem.solve(method="grasp", sparsity=2, solver="SCS", max_iters=10_000)
    with pytest.raises((cp.SolverError, UserWarning), match="solver_options"):
        problem.solve(method="grasp", sparsity=2, solver="SCS", max_iters=2)


@pytest.mark.parametrize("keywords", [{}, {"solver": "SCIP", "scip_params": {}}, {"solver": "SCS"}])
@pytest.mark.filterwarnings("ignore:.*(infeasible|unbounded)")
def test_with_nothing_to_count_the_problem_is_convex(keywords):
    x, t = cp.Variable(6), cp.Variable(6)
    for objective, rows, status, value in [
        (cp.sum_squares(t), [x >= 0, t == x - TARGET], cp.OPTIMAL, 4.04),
        (cp.sum_squares(x), [x >= 1, cp.sum(x) <= 1], cp.INFEASIBLE, np.inf),
        (cp.sum(x), [], cp.UNBOUNDED, -np.inf),
    ]:
        problem = cp.Problem(cp.Minimize(objective), rows)
        with pytest.warns(UserWarning, match="nothing to count"):
            problem.solve(method="grasp", **keywords)
        assert (problem.status, problem.value) == (status, pytest.approx(value, rel=1e-4))


@pytest.mark.parametrize(
    "limit", [{"time_limit": 0}, {"max_iter": 1}, {"callback": lambda _: True}]
)
def test_a_limit_with_no_point_is_no_solution(limit):
    x = cp.Variable(30)
    rows = [normal(8, 30) @ x == 1, count_nonzero(x) <= 3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    with pytest.warns(UserWarning, match="No feasible"):
        problem.solve(method="grasp", **limit)
    assert (problem.status, x.value) == (cp.INFEASIBLE_INACCURATE, None)
