"""Inputs that invite a false proof, a crash or an untrue warning, each with its right value."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import enumerated, normal, plain, seeds

from grasp_cvx import solve
from grasp_cvx._api.rule_keywords import selections_of


def assert_proven(value, loss, x, sparsity, constraints=(), **options):
    result = solve(loss, x, sparsity=sparsity, constraints=constraints, gap=1e-6, **options)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=2e-5, abs=1e-7)
    assert result.bound <= value + 1e-7 * (1 + abs(value))
    return result


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm])
@pytest.mark.parametrize("distance", [1e-4, 1e-7])
def test_the_difference_of_two_close_columns(distance, loss, solver):
    A, hidden, x, pair = normal(25, 5), normal(25, seed=1), cp.Variable(5), cp.Variable(2)
    y = hidden + 0.2 * A[:, 2] + 0.2 * A[:, 4]
    best = plain(loss(np.column_stack([A[:, 0], hidden]) @ pair - y))
    A[:, 3] = A[:, 0] + distance * hidden
    assert assert_proven(best, loss(A @ x - y), x, 2, solver=solver).support.tolist() == [0, 3]


@pytest.mark.parametrize("distance", [1e-8, 1e-9])
@pytest.mark.filterwarnings("ignore:.*solver_options")
def test_large_coefficients_do_not_make_different_values_tie(distance):
    A, hidden, x = normal(25, 5), normal(25, seed=1), cp.Variable(5)
    y = hidden + 0.2 * A[:, 2] + 0.2 * A[:, 4]
    A[:, 3] = A[:, 0] + distance * hidden
    assert solve(cp.sum_squares(A @ x - y), sparsity=2).support.tolist() == [0, 3]


@pytest.mark.parametrize("gap", [None, 1e-4])
@pytest.mark.parametrize("mean", [1e7, 1e9])
def test_a_large_mean_does_not_make_a_fit_exact(mean, gap):
    A, x = normal(30, 8), cp.Variable(8)
    A[:, 5] = 1
    y = A[:, 1] + 0.7 * A[:, 3] + 0.1 * normal(30, seed=1) + A[:, 5]
    best = enumerated(cp.sum_squares(A @ x - y), x, 3)
    result = solve(cp.sum_squares(A @ x - (y + mean)), sparsity=3, gap=gap)
    assert result.support.tolist() == [1, 3, 5]
    assert result.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm, lambda r: cp.pnorm(r, 3)])
def test_an_exact_fit_is_proven(loss):
    A, x = normal(12, 6), cp.Variable(6)
    assert assert_proven(0, loss(A @ x - A[:, 1] + 2 * A[:, 4]), x, 2).gap == 0


@pytest.mark.parametrize("iterations", [10, 30, 100])
@pytest.mark.filterwarnings("ignore:.*solver_options")
def test_a_starved_solver_closes_no_gap(iterations):
    A, x = normal(24, 7), cp.Variable(7)
    loss = cp.norm1(A @ x - A[:, :3] @ [3, 1, 2] - normal(24, seed=2))
    best, options = enumerated(loss, x, 3), {"max_iters": iterations}
    result = solve(loss, sparsity=3, gap=1e-6, solver="SCS", solver_options=options)
    assert result.bound <= best + 1e-7
    assert result.value - best <= result.gap * result.value + 1e-4
    assert (result.status == "optimal") == (result.value - result.bound <= 1e-5 * best)


def test_an_open_gap_comes_with_a_warning():
    A, x = normal(24, 7), cp.Variable(7)
    options = {"solver": "SCS", "solver_options": {"max_iters": 10}}
    with pytest.warns(UserWarning, match="solver_options"):
        result = solve(cp.norm1(A @ x - normal(24, seed=2)), sparsity=3, gap=1e-6, **options)
    assert result.status == "converged"
    assert result.gap > 1e-4


def test_zero_over_zero_is_in_the_domain_of_the_relative_entropy():
    """Off the support `u` must be zero, and pays its square; on it, `u == x` costs nothing."""
    x, u = cp.Variable(4), cp.Variable(4)
    assert_proven(1 + 4, cp.sum(cp.kl_div(u, x)) + cp.sum_squares(u - [2, 5, 1, 3]), x, 2)


def test_an_entry_that_a_bound_forces_in_has_its_minimum_size():
    x = cp.Variable(3)
    loss = cp.sum_squares(x - np.array([0.3, 2, -0.1]))
    assert_proven(0.4**2 + 0.1**2, loss, x, 3, [x[:2] >= 0.1], min_nonzero=0.7)


def test_the_final_check_reads_each_rule_by_itself():
    rules = selections_of(cp.Variable(4), None, [0], [([0, 1, 2], 2)], [9, 1, 1, 1])
    assert rules.broken_by(np.array([0.1, 0, -1, 2]), 2) is None
    assert rules.broken_by(np.array([0.1, 0, -1, 2]), 1) == "sparsity"
    assert rules.broken_by(np.array([0.1, 0, -0.9, 2]), 2) == "min_nonzero"
    assert rules.broken_by(np.array([0, 1, -1, 0]), 2) == "limits[0]"


@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_a_singular_matrix_leaves_its_null_space_unbounded(form):
    Q, x = form([[4.0, 0, -2], [0, 1, 0], [-2, 0, 1]]), cp.Variable(3)
    with pytest.warns(UserWarning, match="unbounded"):
        assert solve(cp.quad_form(x, Q) - x[0], sparsity=2, gap=1e-6).status == "unbounded"


@pytest.mark.parametrize("atom", [lambda X: -cp.log_det(X), cp.tr_inv])
def test_a_matrix_atom_means_what_cvxpys_cones_say(atom):
    X = cp.Variable((2, 2))
    loss = atom(X + 2 * np.eye(2)) + cp.sum_squares(X - np.array([[0, 1], [0.2, 1]]))
    best = enumerated(loss, X, 2)
    assert solve(loss, sparsity=2, gap=1e-6).bound == pytest.approx(best, rel=1e-5)


def test_a_domain_inside_a_constraint_guides_the_search():
    """Only the third column makes all three arguments positive, and `(x - 1) ** 3 >= 1`."""
    A, x = np.array([[1.0, -1, 1, 0], [-1, 0, 1, 1], [0, 1, 1, -1]]), cp.Variable(4)
    assert_proven(4, cp.sum_squares(x), x, 1, [cp.sum(cp.log(A @ x - 1)) >= 0])


def test_kinks_within_kinks():
    x = cp.Variable(4)
    assert_proven(2, cp.norm_inf(cp.abs(cp.abs(x - np.array([2, -5, 1, 3])))), x, 2)


@pytest.mark.parametrize("seed", seeds(4))
def test_a_logistic_term_beside_a_ridge_is_not_said_to_keep_falling(seed):
    A, x = normal(16, 5, seed=seed), cp.Variable(5)
    loss = cp.sum(cp.logistic(A @ x)) + cp.norm_inf(A @ x - A[::-1, 0]) + cp.sum_squares(x)
    assert_proven(enumerated(loss, x, 2), loss, x, 2)


def test_data_that_cancel_to_a_rounding_error_are_no_pivot():
    """The equality's coefficient of `u` is 0.1 + 0.2 - 0.3, so it says that `sum(x) == 1`."""
    A, x, u = normal(12, 5), cp.Variable(5), cp.Variable(3)
    loss = cp.sum_squares(A @ x - A[::-1, 0]) + cp.sum_squares(u - 1)
    best = enumerated(loss, x, 2, [cp.sum(x) == 1])
    tie = cp.sum(x) + np.array([0.1, 0.2, -0.3]) @ (np.ones((3, 3)) @ u) == 1
    assert_proven(best, loss, x, 2, [tie])


def test_runaway_multipliers_on_a_single_point_do_not_stop_the_search():
    """With one asset, its bound and the budget leave no interior."""
    returns, w, risk = (
        normal(100, 8) + normal(100, 1, seed=1),
        cp.Variable(8),
        cp.Variable(nonneg=True),
    )
    rows, held = (
        [cp.SOC(risk, 1e-3 * returns @ w), cp.sum(w) == 1, w >= 0],
        cp.Variable(8, boolean=True),
    )
    counts = [w <= held, cp.sum(held) <= 8, held[1] + held[6] >= 1]
    best = cp.Problem(cp.Minimize(1000 * risk**2), rows).solve(solver="CLARABEL")
    assert solve(1000 * risk**2, constraints=rows + counts).value == pytest.approx(best, rel=1e-5)
