"""Packages that are built on CVXPY, with `method="grasp"` among their solver's options."""

from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from helpers import normal, on_supports

from grasp_cvx import count_nonzero, is_nonzero

RETURNS = 0.01 * (normal(120, 9) * np.linspace(1, 2, 9) + normal(120, 1, seed=1)) + 0.001
COVARIANCE = np.cov(RETURNS.T)


def least_variance(least):
    """With three assets, by enumeration."""
    w, on = cp.Variable(9), list(combinations(range(9), 3))
    risk, rules = 1e4 * cp.quad_form(w, COVARIANCE), [cp.sum(w) == 1, w >= 0]
    return min(on_supports(risk, w, [s], [*rules, w[list(s)] >= least])[0] for s in on) / 1e4


def test_pyportfolioopt():
    from pypfopt import EfficientFrontier

    frontier = EfficientFrontier(None, COVARIANCE, solver_options={"method": "grasp"})
    frontier.add_constraint(lambda w: count_nonzero(w) == 3)
    frontier.add_constraint(lambda w: w >= 0.25 * is_nonzero(w))
    w = np.array(list(frontier.min_volatility().values()))
    assert np.count_nonzero(w) == 3
    assert w @ COVARIANCE @ w == pytest.approx(least_variance(0.25), rel=1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_skfolio():
    optimization = pytest.importorskip("skfolio.optimization")  # see docs/counts.md
    model = optimization.MeanRisk(
        cardinality=3, threshold_long=0.25, solver="HIGHS", solver_params={"method": "grasp"}
    )
    w = model.fit(RETURNS).weights_
    assert np.count_nonzero(w) == 3
    assert w @ COVARIANCE @ w == pytest.approx(least_variance(0.25), rel=1e-4)


def best_over_signs(value_of, count, choices):
    """Over all ways to give at most `count` assets one of these ranges, and the others zero."""
    w, values = cp.Variable(6), []
    lower, upper = cp.Parameter(6), cp.Parameter(6)
    problem = value_of(w, lower, upper)
    for ranges in product([(0, 0), *choices], repeat=6):
        if 0 < sum(each != (0, 0) for each in ranges) <= count:
            lower.value, upper.value = np.transpose(ranges)
            values.append(problem.solve(solver="CLARABEL"))
    return min(values)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Solution may be inaccurate")
@pytest.mark.parametrize("options", [{}, {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}])
def test_skfolios_short_threshold(options):
    optimization = pytest.importorskip("skfolio.optimization")
    returns = RETURNS[:, :6] + 0.03 * normal(120, 1, seed=2) * np.linspace(0.5, 2, 6)
    covariance = 1e4 * np.cov(returns.T)
    model = optimization.MeanRisk(
        cardinality=3,
        min_weights=-0.6,
        threshold_long=0.3,
        threshold_short=-0.45,
        solver="HIGHS",
        solver_params={"method": "grasp", **options},
    )
    w = model.fit(returns).weights_

    def variance(w, lower, upper):
        rows = [cp.sum(w) == 1, w >= lower, w <= upper]
        return cp.Problem(cp.Minimize(cp.quad_form(w, covariance)), rows)

    assert w.min() <= -0.45 + 1e-6
    best = best_over_signs(variance, 3, [(0.3, 1), (-0.6, -0.45)])
    assert w @ covariance @ w == pytest.approx(best, rel=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Solution may be inaccurate")
def test_skfolios_count_under_a_sharpe_ratio():
    optimization = pytest.importorskip("skfolio.optimization")
    returns = RETURNS[:, :6] + 0.004
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    model = optimization.MeanRisk(
        objective_function=optimization.ObjectiveFunction.MAXIMIZE_RATIO,
        cardinality=2,
        threshold_long=0.4,
        solver="HIGHS",
        solver_params={"method": "grasp"},
    )
    w = model.fit(returns).weights_

    def variance_at_unit_mean(y, lower, upper):
        scale = cp.Variable()
        rows = [100 * mean @ y == 1, cp.sum(y) == scale, y >= lower * scale, y <= upper * scale]
        return cp.Problem(cp.Minimize(1e4 * cp.quad_form(y, covariance)), rows)

    best = best_over_signs(variance_at_unit_mean, 2, [(0.4, 1)])
    assert w @ covariance @ w / (mean @ w) ** 2 == pytest.approx(best, rel=1e-4)
