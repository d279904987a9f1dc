"""What is claimed of a model is true; and dual values are those of the returned fit."""

import re
import warnings
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import NONSMOOTH_VARIANTS, enumerated, market, normal, plain, regression, seeds

from grasp_cvx import solve
from grasp_cvx._search import run
from grasp_cvx._work import Ending

TARGET = 2 * normal(6, seed=3)
SOLVERS = [None, "CLARABEL", "SCS"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", seeds(2))
def test_a_minimum_on_the_edge_of_a_domain(seed, solver):
    x = cp.Variable(6)
    u = normal(3, 6, seed=seed) @ x + 0.1
    loss = cp.sum_squares(x - TARGET) + cp.sum(cp.power(u, 1.5))
    best = enumerated(loss, x, 2)
    assert solve(loss, sparsity=2, solver=solver).value == pytest.approx(best, rel=1e-4)
    assert u.value.min() >= 0


@pytest.mark.parametrize("variant", NONSMOOTH_VARIANTS)
def test_every_variant_stays_in_the_domain(variant):
    for seed in range(3):
        x = cp.Variable(6)
        u = normal(6, 6, seed=seed) @ x + 1
        result = solve(cp.sum_squares(x - TARGET) + cp.sum(u**3), sparsity=2, variant=variant)
        assert u.value.min() >= 0
        assert np.isfinite(result.value)


def test_a_term_of_weight_zero_counts_as_zero():
    counts, rates = np.array([4, 0, 2, 0]), cp.Variable(4, nonneg=True)
    result = solve(cp.sum(rates) - counts @ cp.log(rates), sparsity=2)
    assert result.value == pytest.approx(6 - 4 * np.log(4) - 2 * np.log(2))


def test_a_domain_that_no_support_reaches():
    x = cp.Variable(3)
    with pytest.warns(UserWarning, match="outside the domain"):
        result = solve(cp.sum(x) - cp.sum(cp.log(x)), sparsity=2)
    assert (result.status, x.value) == ("no_feasible_support", None)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-8, 1, 1e9])
def test_true_claims_are_made_in_any_units(unit, solver):
    x = cp.Variable(4)
    for status, loss, rules in [
        ("infeasible", cp.norm1(x), [cp.sum(x) >= 2 * unit, x <= unit / 4]),
        ("unbounded", cp.abs(x[0] + x[1] - unit) - x[1], []),
    ]:
        with pytest.warns(UserWarning, match=status):
            result = solve(loss, sparsity=2, constraints=rules, solver=solver)
        assert result.status == status


def test_a_distant_minimum_is_not_called_unbounded():
    x = cp.Variable(3)
    result = solve(1e-9 * cp.sum_squares(x) - np.array([1, 3, 2]) @ x, sparsity=1)
    assert result.x == pytest.approx([0, 1.5e9, 0])


@pytest.mark.parametrize("iterations", [5, 25])
def test_a_starved_solver_gives_an_error_or_a_warning(iterations):
    (A, b), x = regression(30, 8), cp.Variable(8)
    options = {"solver": "SCS", "solver_options": {"max_iters": iterations}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((cp.SolverError, UserWarning), match="solver_options"):
            solve(cp.norm1(A @ x - b), sparsity=2, constraints=[cp.sum(x) == 1], **options)


@pytest.mark.skipif(cp.__version__.startswith("1.6"), reason="CVXPY 1.6 has no nested options.")
def test_options_nested_as_highs_takes_them():
    (A, b), x = regression(12, 6), cp.Variable(6)
    options = {"solver": "HIGHS", "solver_options": {"highs_options": {"time_limit": 50.0}}}
    result = solve(cp.norm1(A @ x - b), sparsity=2, time_limit=100, **options)
    assert result.value == pytest.approx(enumerated(cp.norm1(A @ x - b), x, 2), rel=1e-5)


def portfolio(x):
    mean, cov = market(6)
    return cp.quad_form(x, cov), [cp.sum(x) == 1, mean @ x >= 0.9]


def with_slacks(x):
    t, r = cp.Variable(9), cp.Variable(9)
    residual = r == normal(9, 6) @ x - normal(9, seed=1)
    return cp.sum(t) + cp.sum_squares(x) + cp.sum_squares(r), [residual, t >= r, t >= -r]


DUAL_MODELS = {
    "portfolio": portfolio,
    "slacks": with_slacks,
    "epigraph": lambda x: (3 * (t := cp.Variable()), [cp.SOC(2 * t, x - TARGET), cp.sum(x) == 1]),
    "maximise": lambda x: (cp.Maximize(-cp.sum_squares(x - TARGET)), [cp.Constant(1) == cp.sum(x)]),
    "box": lambda x: (cp.sum_squares(x - TARGET), [cp.abs(x) <= 1, 2 * x >= -1]),
    "norms": lambda x: (cp.sum_squares(x - TARGET), [cp.norm1(x) <= 2.5, cp.norm(x) <= 1.7]),
    "matrix": lambda x: (
        cp.sum_squares(x - TARGET),
        [cp.reshape(normal(6, 6) @ x, (2, 3), order="F") <= 1],
    ),
    "soc": lambda x: (cp.sum_squares(x - TARGET), [cp.SOC(1 + x[0], normal(3, 6) @ x)]),
    "exp": lambda x: (cp.sum_squares(x - TARGET), [cp.ExpCone(TARGET @ x, 1 + x[0] / 9, 9 + x[1])]),
    "psd": lambda x: (cp.sum_squares(x - TARGET), [cp.diag(normal(2, 6) @ x) + 1 << 3 * np.eye(2)]),
}


def rotated(x, axis):
    vectors = cp.reshape(normal(6, 6) @ x, (2, 3) if axis else (3, 2), order="C")
    return cp.sum_squares(x - TARGET), [cp.RSOC(1 + x[:2] / 3, 2 - x[2:4] / 5, vectors, axis)]


if hasattr(cp, "RSOC"):
    DUAL_MODELS |= {
        "rotated": lambda x: (cp.sum_squares(x - TARGET), [cp.RSOC(1 + x[0], 1 - x[1] / 5, x)]),
        "rotated columns": lambda x: rotated(x, 0),
        "rotated rows": lambda x: rotated(x, 1),
    }


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("name", DUAL_MODELS)
def test_duals_are_cvxpys_on_the_support(name, solver):
    x = cp.Variable(6)
    objective, rules = DUAL_MODELS[name](x)
    result = solve(objective, x, sparsity=3, constraints=rules, solver=solver, effort=0.01)
    ours = [dual.value for rule in rules for dual in rule.dual_variables]
    plain(objective, [*rules, x[result.x == 0] == 0])
    theirs = [dual.value for rule in rules for dual in rule.dual_variables]
    assert max(np.abs(dual).max() for dual in theirs) > 0.1
    for one, other in zip(ours, theirs, strict=True):
        assert np.shape(one) == np.shape(other)
        np.testing.assert_allclose(one, other, atol=5e-3)


def test_nothing_stale_is_left_on_a_problem():
    (A, b), x = regression(30, 8), cp.Variable(8)
    budget = cp.sum(x) == 5
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [budget])
    problem.solve()
    assert problem.solve(method="grasp", sparsity=2) == problem.solution.opt_val
    slopes = 2 * A.T @ (A @ x.value - b)
    assert -slopes[x.value != 0] == pytest.approx([budget.dual_value] * 2)
    assert problem.solver_stats is None
    with pytest.warns(UserWarning, match="No feasible support"):
        problem.solve(method="grasp", sparsity=0)
    assert (budget.dual_value, x.value) == (None, None)


def test_a_point_that_is_no_fit_has_no_duals():
    (A, b), x = regression(30, 12, 8), cp.Variable(12)
    cap = cp.sum(x) <= 99
    solve(cp.sum_squares(A @ x - b), sparsity=2, constraints=[cap], variant="standard")
    assert cap.dual_value is None


def test_the_message_tells_a_stall_from_a_spent_budget():
    A, b = regression(40, 200, 20, rho=0.9, noise=1)
    assert (
        "stopped improving" in solve(cp.sum_squares(A @ cp.Variable(200) - b), sparsity=12).message
    )


def test_a_variant_is_not_credited_with_the_default_searchs_point():
    A, y = normal(6, 25), cp.Variable(25)
    rows = [A @ y == A[:, [3, 11, 20]] @ [1, -1, 1.0]]
    with patch.object(run, "run_variant", return_value=Ending.SETTLED):
        result = solve(cp.sum_squares(y), sparsity=3, constraints=rows, variant="standard")
    assert "this one is from the default search" in result.message


def test_verbose_keeps_the_searchs_methods_after_a_proof(capsys):
    solve(
        cp.norm1(normal(20, 8) @ cp.Variable(8) - normal(20, seed=1)),
        sparsity=3,
        gap=0,
        verbose=True,
    )
    assert re.search(r"GraSP +[\d.]+ s +[1-9]", capsys.readouterr().out)
