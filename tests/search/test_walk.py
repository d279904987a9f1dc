"""A model that follows moves by rank-one updates stays the model that a fit would give."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import best_subset, regression
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._search.methods.local.pool import Pool
from grasp_cvx._search.methods.local.updated_walk import UpdatedWalk, model_at


def job_for(seed, groups=None, has_budget=False, cost=None):
    (A, b), x = regression(40, 24, 6, rho=0.8, seed=seed), cp.Variable(24)
    loss, rows = cp.sum_squares(A @ x + cp.Variable() - b), [cp.sum(x) == 1] * has_budget
    return begin(loss, x, rows, (groups, None, (), None, cost), None, Options("refined", None))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from([None, 0.5]))
def test_the_value_after_each_move_is_that_of_a_fit(seed, has_groups, has_budget, cost):
    groups = np.arange(24) ** 2 // 50 if has_groups else None
    search = job_for(seed, groups, has_budget, cost).prepare(5).search
    accuracy = 1e-3 if has_budget else 1e-6  # the model has a penalty in place of an equality
    with np.errstate(all="ignore"):
        start, supports = search.fit([0, 3]), set()
        walk = UpdatedWalk(search, start, model_at(start, Pool(search), 1.0))
        for _ in range(25):
            walk.step()
            supports.add(walk.support)
            assert walk.value == pytest.approx(search.fit(walk.support).value, rel=accuracy)
    assert len(supports) > 5


def test_a_quick_path_keeps_one_model_and_fits_each_size_once():
    (A, b), x = regression(60, 12, 4, rho=0.7), cp.Variable(12)
    choices, options = (None, None, (), None), Options("refined", None)
    job = begin(cp.sum_squares(A @ x - b), x, (), choices, None, options)
    with np.errstate(all="ignore"):
        values = [
            run.point.value for run in job.solve_path([1, 2, 3, 4, 5], is_quick=True).values()
        ]
    assert values == pytest.approx([best_subset(A, b, s) for s in range(1, 6)])
    assert job.fitter.outcomes.total() == 6  # with the one at zero
