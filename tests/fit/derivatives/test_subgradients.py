"""Subgradients obey their defining inequality at kinks, and are derivatives elsewhere."""

import cvxpy as cp
import numpy as np
import pytest

from grasp_cvx.theory import bregman_divergence, restricted_subgradient

pytestmark = pytest.mark.filterwarnings("ignore:geo_mean is being approximated")

N, P = 8, 6
A = np.random.default_rng(0).standard_normal((N, P))
POINT = np.array([0.5, 0, -0.3, 0, 0, 0])
KINKS = np.array([0, 0, 0, 0.7, -0.7, 0.7, 0.2, -0.4])  # zeros and ties, at POINT
S = A @ A.T / 10


def square(r):
    block = cp.reshape(r[:4], (2, 2), order="F")
    return block + block.T


NONSMOOTH = {
    "norm1": lambda r, x: cp.norm1(r),
    "hinge": lambda r, x: cp.sum(cp.pos(r)),
    "quantile": lambda r, x: cp.sum(cp.maximum(0.9 * r, -0.1 * r)),
    "norm_inf": lambda r, x: cp.norm_inf(r),
    "max": lambda r, x: cp.max(r),
    "min": lambda r, x: -cp.min(r),
    "neg": lambda r, x: cp.sum(cp.neg(r)),
    "sum_largest": lambda r, x: cp.sum_largest(cp.abs(r), 2),
    "dotsort": lambda r, x: cp.dotsort(r, np.arange(N)),
    "norm2 at zero": lambda r, x: cp.norm(r[:3]),
    "total variation": lambda r, x: cp.tv(r) + cp.tv(x),
    "lasso": lambda r, x: cp.sum_squares(r) + 2 * cp.norm1(x),
    "weighted l1": lambda r, x: np.arange(1, P + 1) @ cp.abs(x) + cp.sum(r),
    "group norms": lambda r, x: cp.sum(cp.norm(cp.reshape(x, (3, 2), order="C"), axis=1)),
    "nuclear": lambda r, x: cp.normNuc(cp.reshape(r[:4], (2, 2), order="F")),
    "sigma_max": lambda r, x: cp.sigma_max(cp.reshape(r, (2, 4), order="F")),
    "lambda_max": lambda r, x: cp.lambda_max(square(r)),
    "complex data": lambda r, x: cp.sum(cp.abs((A + 1j * A[::-1]) @ x - 1)),
}
SMOOTH = {
    "sum_squares": lambda r, x: cp.sum_squares(r),
    "squared norm": lambda r, x: cp.norm(r) ** 2,
    "weighted squares": lambda r, x: np.arange(N) @ cp.square(r),
    "quad_form": lambda r, x: cp.quad_form(r, cp.psd_wrap(S)),
    "huber": lambda r, x: cp.sum(cp.huber(r, 0.5)),
    "logistic": lambda r, x: cp.sum(cp.logistic(r)),
    "poisson": lambda r, x: cp.sum(cp.exp(r) - 2 * r),
    "log_sum_exp": lambda r, x: cp.log_sum_exp(r),
    "softmax rows": lambda r, x: cp.sum(cp.log_sum_exp(cp.reshape(r, (4, 2), order="F"), axis=1)),
    "log": lambda r, x: -cp.sum(cp.log(r + 3)),
    "entropy": lambda r, x: -cp.sum(cp.entr(r + 3)),
    "kl_div": lambda r, x: cp.sum(cp.kl_div(r + 3, np.arange(1, N + 1))),
    "sqrt": lambda r, x: -cp.sum(cp.sqrt(r + 3)),
    "inv_pos": lambda r, x: cp.sum(cp.inv_pos(r + 3)),
    "geo_mean": lambda r, x: -cp.geo_mean(r + 3),
    "norm2": lambda r, x: cp.norm(r),
    "pnorm": lambda r, x: cp.pnorm(r + 1, 3),
    "fourth power": lambda r, x: cp.sum((r + 1) ** 4),
    "quad_over_lin": lambda r, x: cp.quad_over_lin(r[1:], r[0] + 3),
    "squared hinge": lambda r, x: cp.sum_squares(cp.pos(r + 0.1)),
    "log_det": lambda r, x: -cp.log_det(square(r) + 6 * np.eye(2)),
    "linear": lambda r, x: cp.sum(r) + 3,
}


def function(loss):
    x = cp.Variable(P)
    objective = loss(A @ x - (A @ POINT - KINKS), x)

    def f(point):
        x.value = point
        return float(objective.value)

    return objective, x, f


@pytest.mark.parametrize("name", [*NONSMOOTH, *SMOOTH])
def test_the_function_lies_above_the_plane(name):
    objective, x, f = function((NONSMOOTH | SMOOTH)[name])
    g = restricted_subgradient(objective, x, at=POINT)
    assert x.value is None
    rng = np.random.default_rng(1)
    sparse = rng.standard_normal((20, P)) * (rng.random((20, P)) < 0.4)
    for direction in [*np.eye(P), *-np.eye(P), *sparse]:
        for step in (1e-3 * direction, 0.1 * direction):
            assert f(POINT + step) - f(POINT) >= g @ step - 1e-6


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_match_finite_differences(name):
    objective, x, f = function(SMOOTH[name])
    differences = [(f(POINT + h) - f(POINT - h)) / 2e-6 for h in 1e-6 * np.eye(P)]
    g = restricted_subgradient(objective, x, at=POINT)
    assert np.abs(g - differences).max() <= 1e-3 * np.abs(differences).max()


def test_an_intercept_takes_its_best_value():
    x, c = cp.Variable(P), cp.Variable()
    loss = cp.sum_squares(A @ x + c - KINKS)
    residual = A @ POINT - KINKS
    expected = 2 * A.T @ (residual - residual.mean())
    np.testing.assert_allclose(restricted_subgradient(loss, x, at=POINT), expected)
    np.testing.assert_allclose(restricted_subgradient(cp.Maximize(-loss), x, at=POINT), expected)


def test_bregman_divergence_has_its_closed_forms():
    x, to = cp.Variable(P), np.arange(P) / 10
    squares = bregman_divergence(cp.sum_squares(A @ x - KINKS), at=POINT, to=to)
    assert squares == pytest.approx(np.sum((A @ (to - POINT)) ** 2))
    ones = np.ones(P)
    assert bregman_divergence(cp.norm1(x), at=ones, to=2 * ones) == pytest.approx(0, abs=1e-6)
    assert bregman_divergence(cp.norm1(x), at=ones, to=-ones) == pytest.approx(2 * P)


def test_a_point_outside_the_domain_is_refused():
    with pytest.raises(ValueError, match="domain"):
        restricted_subgradient(-cp.sum(cp.log(cp.Variable(2))), at=[1, -1])
