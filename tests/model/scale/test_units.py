"""The answer does not depend on units, offsets, slack caps or outliers."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import enumerated, fitter_for, market, normal, regression
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from grasp_cvx import solve

P = 8


def fitting(loss):
    def model(seed, x, k):
        A, b = regression(20, P, 4, seed=seed)
        return loss(A @ x + cp.Variable() - b), []

    return model


def classifying(loss):
    def model(seed, x, k):
        A, b = regression(30, P, 4, noise=2, seed=seed)
        return cp.sum(loss(cp.multiply(np.sign(b), A @ x))) + cp.sum_squares(x), []

    return model


def markowitz(seed, w, k):
    mean, cov = market(P, seed)
    rules = [k * cp.sum(w) == k, w >= 0, k * w <= 0.6 * k, mean / k @ w >= np.median(mean) / k]
    return cp.quad_form(w, cov), rules


def risk_cap(seed, w, k):
    mean, cov = market(P, seed)
    rules = [cp.sum(w) == 1, w >= 0, cp.quad_form(w, k * cov) <= k * cov.diagonal().min()]
    return 2 - mean @ w, rules


def long_short(seed, w, k):
    mean, cov = market(P, seed)
    return cp.quad_form(w, cov) - 5 * mean @ w, [cp.sum(w) / k == 0, cp.norm1(k * w) <= k]


def tail_risk(seed, w, k):
    return cp.cvar(normal(20, P, seed=seed) @ w, 0.8), [k * cp.sum(w) == k, w >= 0]


def trading_cost(seed, w, k):
    cost = cp.sum(cp.power(cp.abs(w - 1 / P), 1.5))
    return cp.quad_form(w, market(P, seed)[1]) + cost, [k * cp.sum(w) == k, w >= 0]


def log_utility(seed, w, k):
    payoff = np.abs(normal(12, P, seed=seed))
    return 12 * np.log(9 * k) - cp.sum(cp.log(k * payoff @ w)), [cp.sum(w) == 1, w >= 0]


def cone(seed, w, k):
    risk, root = cp.Variable(), np.linalg.cholesky(market(P, seed)[1])
    return risk / k, [cp.SOC(risk, k * root.T @ w), cp.sum(w) == 1, w >= 0]


def three_norm(seed, x, k):
    A, b = regression(10, P, 4, seed=seed)
    return cp.pnorm(k * (A @ x - b), 3) / k, []


MODELS = [
    *map(fitting, [cp.sum_squares, cp.norm, cp.norm1, cp.norm_inf, lambda r: cp.sum(cp.huber(r))]),
    *map(classifying, [lambda m: cp.pos(1 - m), lambda m: cp.logistic(-m)]),
    *(markowitz, risk_cap, long_short, tail_risk, trading_cost, log_utility, cone, three_norm),
]
powers = st.integers(-8, 9).map(lambda power: 10.0**power)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
@settings(max_examples=1)
@given(
    seed=st.integers(0, 999),
    factor=powers,
    row=powers,
    unit=powers,
    mixed=st.booleans(),
    solver=st.sampled_from([None, None, "CLARABEL"]),
)
def test_rescaling_changes_nothing(model, seed, factor, row, unit, mixed, solver):
    assume(factor != 1 or row != 1)  # the first example that Hypothesis draws rescales nothing
    x = cp.Variable(P)
    loss, rules = model(seed, x, 1.0)
    expected = solve(loss, x, sparsity=2, constraints=rules)
    units = 10 ** np.random.default_rng(seed).uniform(-8, 9, P) if mixed else unit
    loss, rules = model(seed, x / units, row)
    result = solve(factor * loss, x, sparsity=2, constraints=rules, solver=solver)
    assert result.value / factor == pytest.approx(expected.value, rel=1e-4)
    assert result.support.tolist() == expected.support.tolist()


@settings(max_examples=10)
@given(st.integers(0, 999), powers, st.sampled_from([cp.sum_squares, cp.norm1]))
def test_an_intercept_absorbs_any_shift(seed, shift, loss):
    A, b = regression(20, P, 4, seed=seed)
    x, c = cp.Variable(P), cp.Variable()
    expected = solve(loss(A @ x + c - b), x, sparsity=2)
    result = solve(loss((A + shift * (np.arange(P) % 3)) @ x + c - b), x, sparsity=2)
    assert result.support.tolist() == expected.support.tolist()
    assert result.value == pytest.approx(expected.value, rel=1e-4)


CAPS = [cp.sum, cp.abs, cp.norm1, cp.norm, cp.sum_squares, lambda x: -x]


@settings(max_examples=8)
@given(st.sampled_from(MODELS[:-1]), st.sampled_from(CAPS), st.integers(3, 9), st.integers(0, 999))
def test_a_slack_cap_changes_nothing(model, capped, power, seed):
    x = cp.Variable(P)
    loss, rules = model(seed, x, 1.0)
    expected = solve(loss, x, sparsity=2, constraints=rules)
    result = solve(loss, x, sparsity=2, constraints=[*rules, capped(x) <= 10.0**power])
    assert result.value == pytest.approx(expected.value, rel=1e-4)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("loss", [cp.abs, cp.huber, lambda r: cp.scalene(r, 0.3, 0.7)])
def test_an_outlier_counts_the_same_however_far_out_it_is(loss, solver):
    (A, b), x = regression(40, P, 2, noise=0.1), cp.Variable(P)
    near, far = (
        solve(cp.sum(loss(A @ x - np.r_[outlier, b[1:]])), sparsity=2, solver=solver).x
        for outlier in (100, 1e9)
    )
    np.testing.assert_allclose(far, near, atol=1e-3)


def test_constants_that_say_nothing_of_the_solutions_size():
    x, slope = cp.Variable(5), np.array([2.0, -4, 1, 0.5, -6])
    loss = slope @ x + cp.sum_squares(x)
    for rule in (cp.sum(x) >= 1e-8, cp.sum(x) <= 1e9):
        assert solve(loss, sparsity=2, constraints=[rule]).x == pytest.approx([0, 2, 0, 0, 3])
    steep = cp.sum(cp.exp(40 - np.abs(normal(9, 5)) @ x)) + cp.sum_squares(x)
    assert solve(steep, sparsity=2).value == pytest.approx(enumerated(steep, x, 2), rel=1e-5)


def test_rounding_errors_in_the_data():
    x, target = cp.Variable(3), np.array([1.0, -2, 0.5])
    held = np.array([0.1 + 0.2, 0.1, 0.1 + 0.2])
    result = solve(cp.sum_squares(x - target), sparsity=1, constraints=[held + x <= 0.3])
    assert result.x == pytest.approx([0, -2, 0])
    projection = np.diag([-7e-16, 1, 1])
    assert solve(cp.quad_form(x - target, projection), sparsity=1).value == pytest.approx(0.25)


def test_an_unrelated_variable_leaves_the_units_alone():
    x, t = cp.Variable(4), cp.Variable(2)
    loss = cp.norm1(normal(9, 4) @ x - normal(9, seed=1))
    alone, beside = (
        fitter_for(objective, x, [x >= -1e-9]).model.problem.unit[:4]
        for objective in (loss, loss + cp.sum_squares(t))
    )
    assert beside == pytest.approx(alone)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_beside_a_faint_square_does_not_inflate_the_units(sign):
    """Without its bounds the minimum would be a million away, but the entries add up to ten."""
    x = cp.Variable(P, nonneg=sign > 0, nonpos=sign < 0)
    loss = sign * np.linspace(1, 2, P) @ x + 1e-6 * cp.sum_squares(x)
    unit = fitter_for(loss, x, [sign * cp.sum(x) >= 10]).model.problem.unit
    assert unit.max() < 100
