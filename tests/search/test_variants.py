"""The paper's variants, against textbook algorithms written out in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import NONSMOOTH_VARIANTS, VARIANTS, assert_valid, least_squares, planted, regression
from scipy.special import expit
from sklearn.linear_model import orthogonal_mp

from grasp_cvx import solve
from grasp_cvx.datasets import make_logistic


def top(v, k):
    return np.argsort(-np.abs(v))[:k]


def hard_threshold(v, k):
    return v * np.isin(np.arange(len(v)), top(v, k))


def assert_follows(result, update, p, at_least=2, start=None):
    assert result.iterations >= at_least
    expected = np.zeros(p) if start is None else start
    for record in result.history:
        expected = update(expected)
        assert np.array_equal(record.support, np.flatnonzero(expected))
        np.testing.assert_allclose(record.coefficients, expected[record.support], atol=1e-6)


def cosamp(A, b, s, debias=False):
    def update(x):
        merged = np.union1d(top(A.T @ (b - A @ x), 2 * s), np.flatnonzero(x))
        x = hard_threshold(least_squares(A, b, merged), s)
        return least_squares(A, b, np.flatnonzero(x)) if debias else x

    return update


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("variant", ["standard", "debiased"])
@pytest.mark.parametrize("seed", range(4))
def test_squared_error_gives_cosamp(variant, solver, seed):
    A, b = regression(50, 100, 6, seed=seed)
    x = cp.Variable(100)
    result = solve(cp.sum_squares(A @ x - b), sparsity=5, variant=variant, solver=solver)
    assert_follows(result, cosamp(A, b, 5, debias=variant == "debiased"), 100)


def test_a_start_is_the_first_estimate():
    A, b = regression(50, 100, 6)
    start = hard_threshold(np.linspace(0, 1, 100), 5)
    loss = cp.sum_squares(A @ cp.Variable(100) - b)
    result = solve(loss, sparsity=5, variant="standard", start=start)
    assert_follows(result, cosamp(A, b, 5), 100, start=start)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_gradient_on_squared_error_is_iterative_hard_thresholding(solver):
    A, b = regression(50, 100, 6)
    loss = cp.sum_squares(A @ cp.Variable(100) - b) / 2
    result = solve(loss, sparsity=5, variant="gradient", step=0.005, solver=solver, max_iter=30)
    assert_follows(result, lambda x: hard_threshold(x - 0.005 * A.T @ (A @ x - b), 5), 100, 30)


@pytest.mark.parametrize("step", [1.0, 0.5])
def test_newton_multiplies_the_gradient_by_the_inverse_hessian(step):
    data = make_logistic(200, 40, 4, seed=1)
    A, y = data.A, data.y

    def update(x):
        chance = expit(A @ x)
        gradient = A.T @ (chance - y)
        T = np.union1d(top(gradient, 8), np.flatnonzero(x))
        hessian = A[:, T].T * (chance * (1 - chance)) @ A[:, T]
        b = x.copy()
        b[T] -= step * np.linalg.solve(hessian, gradient[T])
        return hard_threshold(b, 4)

    u = A @ cp.Variable(40)
    result = solve(cp.sum(cp.logistic(u)) - y @ u, sparsity=4, variant="newton", step=step)
    assert_follows(result, update, 40, 4)


@pytest.mark.parametrize("variant", ["newton", "gradient"])
def test_backtracking_never_goes_uphill(variant):
    A, b = regression(50, 100, 6, rho=0.9)
    result = solve(cp.sum(cp.huber(A @ cp.Variable(100) - b)), sparsity=5, variant=variant)
    values = [record.value for record in result.history]
    assert values == sorted(values, reverse=True)
    assert result.value == pytest.approx(values[-1])
    assert values[-1] < cp.sum(cp.huber(b)).value / 2


def test_a_step_that_blows_up_is_no_convergence():
    A, b = planted()
    with pytest.warns(UserWarning, match="smaller step"):
        result = solve(
            cp.sum_squares(A @ cp.Variable(20) - b), sparsity=3, variant="gradient", step=1
        )
    assert (result.status, result.value) == ("stopped", pytest.approx(b @ b))


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_forward_is_orthogonal_matching_pursuit(solver):
    A, b = regression(50, 100, 8)
    A = A * np.logspace(-2, 2, 100)
    norms = np.linalg.norm(A, axis=0)
    loss = cp.sum_squares(A @ cp.Variable(100) - b)
    result = solve(loss, sparsity=6, variant="forward", solver=solver)
    expected = orthogonal_mp(A / norms, b, n_nonzero_coefs=6) / norms
    np.testing.assert_allclose(result.x, expected, rtol=1e-5)
    assert [len(record.support) for record in result.history] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_recovers_a_clear_support(variant):
    A, b = planted()
    x, c = cp.Variable(20), cp.Variable()
    loss = cp.sum_squares(A @ x + c - b - 5)
    result = solve(loss, sparsity=3, variant=variant)
    assert_valid(result, loss, x, 3)
    assert result.support.tolist() == [2, 7, 11]
    assert c.value == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("variant", NONSMOOTH_VARIANTS)
def test_every_variant_takes_a_nonsmooth_loss(variant):
    A, b = planted(n=100)
    b[:5] += 50
    x = cp.Variable(20)
    loss = cp.norm1(A @ x - b)
    result = solve(loss, sparsity=3, variant=variant, max_iter=20)
    assert_valid(result, loss, x, 3)
    assert result.support.tolist() == [2, 7, 11]
