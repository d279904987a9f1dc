"""Constraints, above all those under which zero is infeasible."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import NONSMOOTH_VARIANTS, VARIANTS, assert_valid, enumerated, market, regression

from grasp_cvx import solve

MEAN, COV = market(8)
A, b = regression(20, 8, 3)


def simplex(w):
    return [cp.sum(w) == 1, w >= 0]


def epigraph(x):
    t = cp.Variable(20)
    return cp.sum(t), [A @ x - b <= t, b - A @ x <= t]


def value_at_risk(w):
    t = cp.Variable()
    return t + cp.sum(cp.pos(-A @ w - t)) / 4, [*simplex(w), w <= 0.4]


def rebalance(trade):
    w, held = cp.Variable(8, nonneg=True), np.array([0.5, 0.3, 0.2, 0, 0, 0, 0, 0])
    return cp.quad_form(w, COV), [w == held + trade, cp.sum(w) == 1]


MODELS = {
    "simplex": lambda w: (cp.quad_form(w, COV), simplex(w)),
    "return": lambda w: (cp.quad_form(w, COV), [*simplex(w), w <= 0.5, MEAN @ w >= 0.7]),
    "linear": lambda w: (cp.Maximize(MEAN @ w), [*simplex(w), cp.quad_form(w, COV) <= 0.5]),
    "linear in a box": lambda w: ((MEAN - 0.5) @ w, [cp.abs(w) <= np.arange(1, 9)]),
    "pinned": lambda x: (cp.sum_squares(A @ x - b), [x[3] == 1e-3]),
    "pinched": lambda x: (cp.sum_squares(A @ x - b), [x[0] >= 0.1, 3 * x[0] <= 0.3]),
    "pinned pair": lambda x: (cp.sum_squares(A @ x - b), [x[1] + x[3] == 1e-3]),
    "leverage": lambda w: (cp.quad_form(w, COV) - MEAN @ w, [cp.sum(w) == 1, cp.norm1(w) <= 1.2]),
    "ordered": lambda x: (cp.norm1(A @ x - b), [cp.diff(x) >= 0]),
    "infinite caps": lambda x: (cp.norm(A @ x - b), [x <= np.r_[np.inf, [0.1] * 7], x >= -np.inf]),
    "loop of caps": lambda x: (cp.norm(A @ x - b), [cp.square(x[j]) <= 0.04 for j in range(8)]),
    "epigraph": epigraph,
    "cvar": value_at_risk,
    "rebalance": rebalance,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_default_reaches_the_enumerated_optimum(name):
    x = cp.Variable(8)
    objective, constraints = MODELS[name](x)
    result = solve(objective, x, sparsity=3, constraints=constraints)
    assert_valid(result, objective, x, 3, constraints)
    if name == "infinite caps":
        constraints = [x[1:] <= 0.1]
    assert result.value == pytest.approx(enumerated(objective, x, 3, constraints), rel=1e-5)


@pytest.mark.parametrize("variant", NONSMOOTH_VARIANTS[1:])
@pytest.mark.parametrize("name", MODELS)
def test_every_variant_returns_a_feasible_point(name, variant):
    x = cp.Variable(8)
    objective, constraints = MODELS[name](x)
    result = solve(objective, x, sparsity=3, constraints=constraints, variant=variant, max_iter=15)
    assert_valid(result, objective, x, 3, constraints)


def capped(p=15):
    w = cp.Variable(p, name="w")
    return cp.quad_form(w, market(p)[1]), [*simplex(w), w <= 0.25]


@pytest.mark.parametrize("variant", VARIANTS)
def test_caps_that_leave_one_way_to_fill_the_budget(variant):
    risk, rules = capped()
    result = solve(risk, sparsity=4, constraints=rules, variant=variant)
    np.testing.assert_allclose(result.x[result.support], [0.25] * 4, atol=1e-6)


@pytest.mark.parametrize("variant", ["refined", "standard", "forward"])
def test_caps_that_need_more_assets(variant):
    risk, rules = capped()
    with pytest.warns(UserWarning, match=r"at most 3 nonzeros.*== 1.0 by 0.25"):
        result = solve(risk, sparsity=3, constraints=rules, variant=variant)
    assert (result.status, result.x, result.value) == ("no_feasible_support", None, np.inf)
    assert risk.variables()[0].value is None


def test_a_minimum_holding_on_every_entry_is_explained():
    risk, rules = capped()
    with pytest.warns(UserWarning, match="forces 15 .* to be nonzero"):
        result = solve(risk, sparsity=5, constraints=[*rules, risk.variables()[0] >= 0.05])
    assert result.status == "no_feasible_support"


@pytest.mark.parametrize(
    "rules",
    [
        lambda x: [x >= 0, cp.sum(x) <= -1],
        lambda x: [x >= 1, x <= 0],
        lambda x: [x >= 1, cp.sum(x) == 1],
        lambda x: [x <= 0.01, cp.sum(x) == 1],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.norm(x) <= 1, x[0] + x[29] >= 2],
        lambda x: [cp.Constant(1) <= 0],
    ],
)
def test_infeasible_means_infeasible_at_any_sparsity(rules):
    x = cp.Variable(30)
    with pytest.warns(UserWarning, match="infeasible even with no sparsity limit"):
        result = solve(cp.Maximize(-cp.sum_squares(x - 1)), sparsity=2, constraints=rules(x))
    assert (result.status, result.x, result.value) == ("infeasible", None, -np.inf)


@pytest.mark.parametrize("variant", ["refined", "standard", "debiased", "forward"])
@pytest.mark.parametrize("loss", [cp.sum, lambda x: cp.sum_squares(x[1:] - 1) + x[0]])
def test_unbounded(loss, variant):
    with pytest.warns(UserWarning, match="unbounded"):
        result = solve(loss(cp.Variable(5)), sparsity=2, variant=variant, keep=[1, 2, 3])
    assert (result.status, result.x, result.value) == ("unbounded", None, -np.inf)


@pytest.mark.parametrize("variant", ["refined", "standard", "debiased", "forward"])
def test_an_unbounded_merged_set_is_not_fatal(variant):
    x = cp.Variable(4)
    loss = cp.square(cp.sum(x)) - np.array([4, 3, 2, 1]) @ x  # unbounded on any two columns
    result = solve(loss, sparsity=1, variant=variant)
    assert result.x == pytest.approx([2, 0, 0, 0])


def test_a_singular_covariance():
    returns = np.random.default_rng(0).standard_normal((4, 8))
    w = cp.Variable(8)
    risk = cp.quad_form(w, cp.psd_wrap(returns.T @ returns))
    result = solve(risk, sparsity=2, constraints=simplex(w))
    assert result.value == pytest.approx(enumerated(cp.sum_squares(returns @ w), w, 2, simplex(w)))


@pytest.mark.parametrize("budget", [1e-3, 1e6])
def test_a_budget_in_any_currency(budget):
    w = cp.Variable(8)
    expected = solve(cp.quad_form(w, COV), sparsity=3, constraints=simplex(w))
    rules = [cp.sum(w) == budget, w >= 0]
    result = solve(cp.quad_form(w, COV), sparsity=3, constraints=rules)
    assert_valid(result, cp.quad_form(w, COV), w, 3, rules)
    np.testing.assert_allclose(result.x / budget, expected.x, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_risk_cap_in_any_unit(unit):
    w = cp.Variable(8)
    objective, rules = MODELS["linear"](w)
    expected = solve(objective, sparsity=3, constraints=rules)
    rules = [*simplex(w), cp.quad_form(w, unit * COV) <= unit * 0.5]
    result = solve(objective, sparsity=3, constraints=rules)
    assert_valid(result, objective, w, 3, rules)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_rows_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    nutrients = rng.lognormal(size=(5, 10)) * np.array([300, 10, 0.01, 50, 1e-3])[:, None]
    food, prices = cp.Variable(10, bounds=[0, 6]), rng.uniform(20, 300, 10)
    rules = [nutrients @ food >= 8 * nutrients.mean(axis=1)]
    result = solve(prices @ food, sparsity=3, constraints=rules)
    assert_valid(result, prices @ food, food, 3, rules)
    assert "skipped" not in result.message
    assert result.value == pytest.approx(enumerated(prices @ food, food, 3, rules), rel=1e-6)
