"""What may be sparse besides a real variable; and costs that are convex only where it is."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import enumerated, market, normal, on_supports, regression
from matplotlib.figure import Figure

from grasp_cvx import solve, solve_path, sparsest
from grasp_cvx.plotting import plot_path_coefficients

SOLVERS = [None, "CLARABEL"]


def complex_normal(*shape, seed=0):
    return normal(*shape, seed=seed) + 1j * normal(*shape, seed=seed + 100)


def steps(seed):
    z = cp.Variable(9)
    return cp.norm1(z - normal(9, seed=seed).cumsum()), cp.diff(z), []


def bends(seed):
    z = cp.Variable(9)
    return cp.sum_squares(z - normal(9, seed=seed).cumsum()), cp.diff(z, 2), []


def trades(seed):
    w = cp.Variable(8, nonneg=True)
    return cp.quad_form(w, market(8, seed)[1]), w - 1 / 8, [cp.sum(w) == 1]


def outliers(seed):
    x = cp.Variable(5)
    return cp.sum_squares(x - 1), normal(7, 5, seed=seed) @ x - normal(7, seed=seed + 9), []


def part(seed):
    A, b = regression(15, 9, seed=seed)
    x = cp.Variable(9)
    return cp.sum_squares(A @ x - b), x[2:], []


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", [steps, bends, trades, outliers, part])
def test_an_expression(model, solver):
    for seed in range(1 if solver else 2):
        loss, expression, constraints = model(seed)
        best = enumerated(loss, expression, 3, constraints)
        result = solve(loss, expression, sparsity=3, constraints=constraints, solver=solver)
        assert result.value == pytest.approx(best, rel=1e-5) == loss.value
        assert len(result.support) <= 3
        np.testing.assert_allclose(result.x, expression.value, atol=1e-7)


def test_an_expression_in_a_path_and_in_sparsest():
    signal, z = np.repeat([0.0, 3, 1, 4], 5), cp.Variable(20)
    path = solve_path(cp.sum_squares(z - signal), cp.diff(z), sparsities=[1, 3])
    fewest = sparsest([cp.abs(z - signal) <= 0.1], cp.diff(z), gap=0)
    assert path[1].support.tolist() == fewest.support.tolist() == [4, 9, 14]
    assert fewest.status == "optimal"


def test_an_expression_with_a_minimum_size():
    z = cp.Variable(4)
    result = solve(cp.sum_squares(z - np.array([0, 0.2, 1.6, 1.8])), cp.diff(z), min_nonzero=2)
    assert result.x == pytest.approx([0, 2, 0])


COMPLEX_LOSSES = [cp.sum_squares, cp.norm, cp.norm1, lambda r: cp.max(cp.abs(r))]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", COMPLEX_LOSSES)
def test_a_complex_variable(loss, solver):
    x = cp.Variable(6, complex=True)
    f = loss(complex_normal(9, 6) @ x - complex_normal(9, seed=1))
    best = enumerated(f, x, 2)
    result = solve(f, sparsity=2, solver=solver)
    assert (result.x.dtype, len(result.support)) == (complex, 2)
    assert result.value == pytest.approx(best, rel=1e-5) == f.value
    assert np.array_equal(result.history[-1].support, result.support)


def test_complex_duals_and_plots():
    x = cp.Variable(6, complex=True)
    f, rule = cp.sum_squares(complex_normal(9, 6) @ x - 1j), cp.sum(x) == 2j
    path = solve_path(f, sparsities=[1, 3], constraints=[rule])
    ours = rule.dual_value
    on_supports(f, x, [path[1].support], [rule])
    assert ours == pytest.approx(rule.dual_value, rel=1e-5)
    heights = [line.get_ydata()[0] for line in plot_path_coefficients(path, Figure().gca()).lines]
    assert max(heights) == pytest.approx(2)


def test_a_real_variable_with_complex_data():
    x = cp.Variable(6)
    f = cp.sum_squares(complex_normal(9, 6) @ x - complex_normal(9, seed=1))
    assert solve(f, sparsity=2).value == pytest.approx(enumerated(f, x, 2), rel=1e-6)


def test_partial_fourier_recovery():
    rows = np.random.default_rng(0).choice(64, 24, replace=False)
    F, truth = np.fft.fft(np.eye(64))[rows], np.zeros(64, complex)
    truth[[3, 17, 40, 41]] = complex_normal(4)
    x = cp.Variable(64, complex=True)
    np.testing.assert_allclose(sparsest([F @ x == F @ truth]).x, truth, atol=1e-6)
    np.testing.assert_allclose(solve(cp.norm(F @ x - F @ truth), sparsity=4).x, truth, atol=1e-6)


def test_antenna_selection():
    root, steering = complex_normal(7, 7), np.exp(0.7j * np.arange(7))
    noise, w = root @ root.conj().T + np.eye(7), cp.Variable(7, complex=True)
    rules = [steering.conj() @ w == 1]
    result = solve(cp.real(cp.quad_form(w, noise)), sparsity=3, constraints=rules, gap=1e-6)
    gains = [
        (steering[S].conj() @ np.linalg.solve(noise[np.ix_(S, S)], steering[S])).real
        for S in map(list, combinations(range(7), 3))
    ]
    assert (result.status, result.value) == ("optimal", pytest.approx(1 / max(gains)))


def noisy_features(seed, p=12):
    """Least squares corrected for noise in the features, which has more columns than rows."""
    A, b = regression(10, p, 2, rho=0.2, seed=seed)
    return A.T @ A / 10 - 0.03 * np.eye(p), A.T @ b / 10


@pytest.mark.parametrize("options", [{}, {"solver": "CLARABEL"}, {"variant": "debiased"}])
def test_a_matrix_that_is_semidefinite_only_on_small_supports(options):
    for seed in range(4):
        (Q, c), x = noisy_features(seed), cp.Variable(12)
        assert np.linalg.eigvalsh(Q)[0] < -0.02
        values = {
            S: -c[list(S)] @ np.linalg.solve(Q[np.ix_(S, S)], c[list(S)])
            for S in combinations(range(12), 2)
        }
        result = solve(cp.quad_form(x, cp.psd_wrap(Q)) - 2 * c @ x, sparsity=2, **options)
        assert result.value == pytest.approx(values[tuple(result.support)], rel=1e-6)
        assert "variant" in options or result.value == pytest.approx(min(values.values()), rel=1e-6)


def test_an_indefinite_covariance_under_constraints():
    Q, w = noisy_features(0)[0], cp.Variable(12, nonneg=True)
    result = solve(cp.quad_form(w, cp.psd_wrap(Q)), sparsity=2, constraints=[cp.sum(w) == 1])
    v = cp.Variable(2, nonneg=True)
    values = (
        on_supports(cp.quad_form(v, Q[np.ix_(S, S)]), v, [[0, 1]], [cp.sum(v) == 1])[0]
        for S in combinations(range(12), 2)
    )
    assert result.value == pytest.approx(min(values), rel=1e-5)


def test_an_allowed_support_that_is_not_convex_is_named():
    Q, x = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1.0]]), cp.Variable(3)
    pull = np.array([1, -1, 0.01]) @ x
    with pytest.raises(cp.DCPError, match=r"support \[0, 1\]"):
        solve(cp.quad_form(x, cp.psd_wrap(Q)) - pull, sparsity=2)
    with pytest.raises(cp.DCPError, match="psd_wrap"):
        solve(cp.quad_form(x, Q) - pull, sparsity=1)
    with pytest.raises(ValueError, match="gap needs bounds"):
        solve(cp.quad_form(x, cp.psd_wrap(Q)) - pull, sparsity=1, gap=0.1)
