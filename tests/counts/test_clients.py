"""Packages that are built on CVXPY, with `method="grasp"` among their solver's options."""

from itertools import combinations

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
    optimization = pytest.importorskip("skfolio.optimization")  # see docs/mixed_integer.md
    model = optimization.MeanRisk(
        cardinality=3, threshold_long=0.25, solver="HIGHS", solver_params={"method": "grasp"}
    )
    w = model.fit(RETURNS).weights_
    assert np.count_nonzero(w) == 3
    assert w @ COVARIANCE @ w == pytest.approx(least_variance(0.25), rel=1e-4)
