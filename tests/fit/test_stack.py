"""Approximate fits agree with CVXPY's, and the smooth stand-in is least squares."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import fitter_for, normal, on_supports, regression

from grasp_cvx._types import Box

pytestmark = pytest.mark.usefixtures("unguarded")
A, b = regression(40, 8, 5, rho=0.6, noise=1)
LOSSES = {
    "l1": cp.norm1,
    "quantile": lambda r: cp.sum(cp.maximum(0.9 * r, -0.1 * r)),
    "tube": lambda r: cp.sum(cp.pos(cp.abs(r) - 0.3)),
    "huber": lambda r: cp.sum(cp.huber(r)),
    "logistic": lambda r: cp.sum(cp.logistic(r / 3) - r / 6),
    "worst": cp.norm_inf,
    "lengths": lambda r: cp.sum(cp.norm(r.reshape((20, 2), order="C"), axis=1)),
    "worst length": lambda r: cp.max(cp.norm(r.reshape((20, 2), order="C"), axis=1)),
}
CONSTRAINTS = {
    "none": lambda x: [],
    "box": lambda x: [cp.abs(x) <= 0.4],
    "budget": lambda x: [cp.sum(x) == 1],
    "ball": lambda x: [cp.sum_squares(x) <= 0.3],
}


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_best_of_a_stack_is_about_the_best(loss, constraints):
    x = cp.Variable(8)
    objective, rows = LOSSES[loss](A @ x + cp.Variable() - b), CONSTRAINTS[constraints](x)
    supports = [(0, 1, j) for j in range(3, 8)]
    exact = np.array(on_supports(objective, x, supports, rows))

    fitter = fitter_for(objective, x, rows)
    problem = fitter.model.problem
    others = np.arange(8, problem.width)
    table = np.array([[*support, *others] for support in supports])
    box, near = (
        Box(problem.lower[table], problem.upper[table]),
        fitter.fit(np.r_[0:3, others], None),
    )
    assert fitter.can_stack(table.shape[1])
    fit = fitter.best_of_stack(table, box, np.zeros(5), near, np.inf)
    chosen = exact[fit.columns[2] - 3]
    assert chosen <= np.sort(exact)[1]
    assert fit.loss == pytest.approx(chosen, rel=0.12 if "worst" in loss else 0.02)
    assert not fit.feasible  # so that it is never returned


def by_epigraph(r):
    t = cp.Variable()
    return 3 * t, [r <= t, -2 * t <= 2 * r]


@pytest.mark.parametrize(
    "spelling",
    [
        lambda r: (cp.norm1(r), []),
        lambda r: (cp.norm(r, 3), []),
        lambda r: (cp.max(cp.abs(r)), []),
        lambda r: (cp.max(r) - cp.min(r), []),
        lambda r: (cp.max(cp.abs(r[:20] + 1j * r[20:])), []),
        by_epigraph,
    ],
)
def test_the_stand_in_is_least_squares_under_the_same_constraints(spelling):
    x = cp.Variable(8)
    r = A @ x + cp.Variable() - b
    (objective, rows), own = spelling(r), [x <= 0.5, cp.sum_squares(x) <= 1]
    fitter = fitter_for(objective, x, rows + own)
    others = np.arange(8, fitter.model.problem.width)
    smooth = fitter.stand_in(fitter.fit(np.r_[0:2, others], None))
    for support in list(combinations(range(8), 3))[::20]:
        on_supports(cp.sum_squares(r), x, [support], own)
        fit = smooth.fit(np.r_[support, others], None)
        assert fit.coefficients[:3] == pytest.approx(x.value[list(support)], abs=1e-3)


def test_a_tall_model_is_not_stacked_and_a_wide_one_is():
    x = cp.Variable(20)
    tall = fitter_for(cp.norm1(normal(60_000, 20) @ x - 1), x)
    assert tall.can_stack(10)
    assert not tall.can_stack(20)
    x = cp.Variable(60_000)
    assert fitter_for(cp.norm1(normal(20, 60_000) @ x - 1) + cp.sum_squares(x), x).can_stack(20)
