"""A cost on each nonzero, against enumeration of all supports."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import fitter_for, normal, on_supports, regression, solved
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._types import Box, Outcome, Penalty
from grasp_cvx.datasets import make_linear

P = 6
SUBSETS = [list(c) for k in range(P + 1) for c in combinations(range(P), k)]
MODELS = {
    "squares": lambda r, x: (cp.sum_squares(r + cp.Variable()), []),
    "ridge": lambda r, x: (cp.sum(cp.huber(r)) + 3 * cp.sum_squares(x), []),
    "l1 in a box": lambda r, x: (cp.norm1(r), [cp.abs(x) <= 0.8]),
    "mixture": lambda r, x: (cp.sum_squares(r), [cp.sum(x) == 1, x >= 0, x <= 0.6]),
    "forced entry": lambda r, x: (cp.sum_squares(r), [x[0] >= 0.3]),
    "no objective": lambda r, x: (cp.Constant(0), [normal(2, P) @ x >= 1]),
}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(seed=st.integers(0, 9999), sparsity=st.sampled_from([None, 2]))
def test_the_optimum_is_found_and_proven(name, seed, sparsity):
    (A, b), x = regression(12, P, 3, rho=0.7, seed=seed), cp.Variable(P)
    loss, rules = MODELS[name](A @ x - b, x)
    fees = np.random.default_rng(seed).uniform(0.1, 2, P)
    subsets = [s for s in SUBSETS if len(s) <= (sparsity or P)]
    values = on_supports(loss + 0 * cp.sum(x), x, subsets, rules)
    best = min(value + fees[s].sum() for s, value in zip(subsets, values, strict=True))
    options = {"sparsity": sparsity, "constraints": rules, "nonzero_cost": fees}
    result = solve(loss, x, **options)
    assert result.value == pytest.approx(best, rel=1e-5)
    assert result.value == pytest.approx(loss.value + fees[result.support].sum())
    proven = solve(loss, x, gap=0, max_iter=1, **options)
    assert (proven.status, proven.value) == ("optimal", pytest.approx(best, rel=1e-5))
    assert proven.bound <= best * (1 + 1e-6)


def test_orthonormal_columns_give_hard_thresholding():
    A, b = np.linalg.qr(normal(200, 120))[0], 2 * normal(200, seed=1)
    result = solve(cp.sum_squares(A @ cp.Variable(120) - b), nonzero_cost=6.0)
    assert result.support.tolist() == np.flatnonzero((A.T @ b) ** 2 > 6).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_the_start_grows_the_support_for_as_long_as_that_pays(seed):
    """Near copies fill each merged set, so that only a few new members stay in an iteration."""
    data, cost = make_linear(400, 800, 20, rho=0.9, seed=seed), 13.0
    planted = np.linalg.lstsq(data.A[:, data.x != 0], data.y, rcond=None)[1][0] + 20 * cost
    loss = cp.sum_squares(data.A @ cp.Variable(800) - data.y)
    assert solve(loss, nonzero_cost=cost, effort=1e-6).value < 1.1 * planted


def test_groups_kept_entries_limits_and_minimum_sizes():
    x, target = cp.Variable(6), np.array([0.1, 2, 2, 3, 0.9, 4])
    loss, groups = cp.sum_squares(x - target), [0, 1, 1, 2, 3, 4]
    rules = {"groups": groups, "keep": [0], "limits": [([3, 5], 1)]}
    result = solve(loss, nonzero_cost=[9, 5, 5, 1, 0.7, 1], **rules, gap=0)
    assert (result.status, result.support.tolist()) == ("optimal", [0, 1, 2, 4, 5])
    assert result.value == pytest.approx(9 + 5 + 0.7 + 1)
    sized = solve(loss, nonzero_cost=0.7, min_nonzero=1.5, gap=0)  # 0.6**2 + 0.7 > 0.9**2
    assert (sized.status, sized.support.tolist()) == ("optimal", [1, 2, 3, 5])


def test_a_maximum_subtracts_the_costs():
    x = cp.Variable(4, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(np.array([1, 3, 5, 0.5]) @ x))
    assert problem.solve(method="grasp", nonzero_cost=2, gap=0) == pytest.approx(4)
    assert (problem.status, x.value.round(6).tolist()) == ("optimal", [0, 1, 1, 0])


def test_opening_costs_of_depots():
    rng = np.random.default_rng(1)
    towns, fees = rng.random((16, 2)), rng.uniform(0.4, 0.9, (16, 1))
    share, is_open = cp.Variable((16, 16), bounds=[0, 1]), cp.Variable((16, 1), boolean=True)
    cost = cp.sum(cp.multiply(np.linalg.norm(towns[:, None] - towns, axis=2), share))
    served = [cp.sum(share, axis=0) == 1]
    exact = cp.Problem(cp.Minimize(cost + fees.T @ is_open), [*served, share <= is_open])
    best = solved(exact, "HIGHS")
    result = solve(
        cost, share, constraints=served, groups=np.arange(16)[:, None], nonzero_cost=fees
    )
    assert result.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"nonzero_cost": -1}, ValueError, "0 or more"),
        ({"nonzero_cost": np.nan}, ValueError, "finite"),
        ({"nonzero_cost": "high"}, TypeError, "number"),
        ({"nonzero_cost": [1, 2]}, ValueError, "shape"),
        ({"nonzero_cost": [1, 2, 2], "groups": [0, 0, 1]}, ValueError, "within a group"),
        ({"nonzero_cost": 1, "variant": "forward"}, ValueError, "default variant"),
    ],
)
def test_bad_costs(options, error, words):
    with pytest.raises(error, match=words):
        solve(cp.sum_squares(cp.Variable(3) - 1), **options)


@pytest.mark.usefixtures("unguarded")
def test_the_costs_are_minimised_in_the_relaxation_of_a_model_with_no_objective():
    x, costs = cp.Variable(6, bounds=[0, 1]), 1 + np.arange(6.0)
    rows = [np.abs(normal(3, 6)) @ x >= 1]
    fitter, zeros = fitter_for(cp.Minimize(0 * cp.sum(x)), x, rows), np.zeros(6)
    fit = fitter.relaxations.penalized(
        np.arange(6), None, Box(zeros, zeros + 1), Penalty(zeros, costs, zeros)
    )
    assert fit.outcome is Outcome.MINIMAL
    assert fit.loss == pytest.approx(cp.Problem(cp.Minimize(costs @ x), rows).solve("CLARABEL"))
