"""Where two features meet, the claim is still true. Each input has its right value."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import enumerated, enumerated_under_rules, normal, on_supports, plain, planted, seeds

from grasp_cvx import RestrictedProblem, solve, sparsest
from grasp_cvx.estimators import SparseRegressor


def with_costs(loss, x, cost, constraints):
    supports = [s for size in range(x.size + 1) for s in combinations(range(x.size), size)]
    values = on_supports(loss, x, supports, constraints)
    return min(value + cost * len(s) for value, s in zip(values, supports, strict=True))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("side", [1, -1])
def test_a_cost_beside_a_one_sided_bound_is_counted_once(side, seed):
    A, x = normal(16, 7, seed=seed), cp.Variable(7)
    loss = cp.norm1(A @ x - 1.5 * A @ normal(7, seed=seed + 9) - normal(16, seed=5))
    best = with_costs(loss, x, 3, [side * x >= -0.5])
    result = solve(loss, constraints=[side * x >= -0.5], nonzero_cost=3, gap=1e-6, max_iter=1)
    assert result.status == "optimal"
    assert (result.value, result.bound) == pytest.approx((best, best), rel=2e-5)


def test_the_costs_of_forced_entries_are_a_bound():
    x = cp.Variable(3)
    result = solve(cp.Minimize(0), x, constraints=[x >= 1], nonzero_cost=1, gap=0)
    assert (result.status, result.value, result.bound) == ("optimal", 3, 3)


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_huge_bound_is_as_good_as_none(huge):
    A, x = normal(14, 6), cp.Variable(6)
    loss = cp.sum(cp.huber(A @ x - A @ normal(6, seed=1) - normal(14, seed=2)))
    result = solve(loss, constraints=[cp.abs(x) <= huge], nonzero_cost=2, gap=1e-6, max_iter=1)
    assert result.status == "optimal"
    assert result.value == pytest.approx(with_costs(loss, x, 2, []), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_point_held_at_its_minimum_sizes_is_not_the_optimum_with_no_limit(seed):
    A, x = normal(12, 4, seed=seed) + normal(12, 1, seed=7), cp.Variable(4)
    loss = cp.norm1(A @ x - A @ normal(4, seed=seed + 1) - 0.3 * normal(12, seed=8))
    best = enumerated_under_rules(loss, x, 4, least=1.0)
    assert solve(loss, min_nonzero=1).value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("calls", range(1, 9))
def test_a_stopped_sparsest_is_optimal_only_with_no_gap(calls):
    A, x, seen = normal(8, 18, seed=1), cp.Variable(18), []

    def stop(record):
        seen.append(record)
        return len(seen) >= calls and np.isfinite(record.value)

    result = sparsest([A @ x == A[:, :3].sum(axis=1)], gap=0, effort=0.01, callback=stop)
    assert result.bound <= 3 <= result.value
    assert (result.status == "optimal") == (result.bound == result.value)


@pytest.mark.filterwarnings("ignore:.*stayed inaccurate")  # the infimum is not attained
@pytest.mark.parametrize("seed", seeds(3))
def test_a_point_cannot_enter_a_cone_by_growing(seed):
    x, L = cp.Variable(5), cp.Variable((5, 5), PSD=True)
    solve(cp.sum_squares(L + cp.diag(x) - normal(5, 5, seed=seed)), x, sparsity=2)
    assert np.linalg.eigvalsh(L.value).min() > -1e-5


def test_an_optimum_at_the_origin_is_proven():
    x = cp.Variable(5)
    rules = [x >= 0, x <= 0.7, normal(2, 5) @ x <= 1]
    result = solve(np.arange(1, 6) @ x, sparsity=2, keep=[0], constraints=rules, gap=1e-4)
    assert (result.status, result.value) == ("optimal", 0)


def test_a_failed_fit_beside_costs_loses_no_result():
    P, x = (normal(3, 7) > 0.2) * np.abs(normal(3, 7, seed=1)), cp.Variable(7, nonneg=True)
    loss, budget = -cp.geo_mean(P @ x), [cp.sum(x) == 1]
    result = solve(loss, constraints=budget, nonzero_cost=0.02)
    assert result.value == pytest.approx(with_costs(loss, x, 0.02, budget), abs=1e-4)


def test_a_cone_with_a_variable_scale_in_any_units():
    returns, values = normal(30, 8) + 0.3, []
    for budget in (1.0, 1e6):
        w, t, z, u = cp.Variable(8), cp.Variable(), cp.Variable(nonneg=True), cp.Variable(30)
        cone = cp.ExpCone(-returns @ w - t, z * np.ones(30), u)
        rules = [cone, cp.sum(u) <= z, cp.sum(w) == budget, w >= 0]
        values.append(solve(t - z * np.log(3), w, sparsity=2, constraints=rules).value / budget)
    assert values[1] == pytest.approx(values[0], rel=1e-4)


def test_a_relative_entropy_whose_second_argument_is_pinned_to_zero():
    """`x[0] == 0` leaves `u[0]` no value but 0, however well a solver's 1e-10 would do."""
    x, u = cp.Variable(3, nonpos=True), cp.Variable(2)
    loss = cp.sum(cp.kl_div(u, -x[:2])) + cp.sum_squares(u - 1) + cp.sum_squares(x + 1)
    result = solve(loss, x, sparsity=3, constraints=[x[0] + x[2] >= 0])
    assert (x.value[0], u.value[0]) == (0, 0)
    assert result.value == loss.value == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_restricted_problem_accepts_its_own_point(seed):
    w, held = cp.Variable(5, nonneg=True), np.array([0.5, 0.3, 0.2, 0, 0])
    risk = cp.sum_squares(normal(10, 5, seed=seed) @ w)
    problem = RestrictedProblem(risk, w - held, constraints=[cp.sum(w) == 1])
    for support in ([0], [0, 3], [1, 2, 4]):
        point = problem.solve(support)
        assert problem.evaluate(point.x).value == pytest.approx(point.value)
        others = np.setdiff1d(range(5), support)
        best = plain(risk, [cp.sum(w) == 1, (w - held)[others] == 0])
        assert point.value == pytest.approx(best, rel=1e-5)


def test_a_slope_at_the_edge_of_a_domain_rules_nothing_out():
    P, x = (normal(5, 9) > 0.5) * normal(5, 9, seed=1) ** 2, cp.Variable(9, nonneg=True)
    reach, budget = cp.Maximize(cp.sum(cp.sqrt(P @ x))), [cp.sum(x) == 1]
    result = solve(reach, sparsity=3, constraints=budget)
    assert result.value == pytest.approx(enumerated(reach, x, 3, budget), rel=1e-4)


@pytest.mark.parametrize("form", [list, np.array, np.uint8, pd.Series])
def test_zeros_and_ones_are_a_mask(form):
    loss = cp.sum_squares(cp.Variable(6) - np.arange(1, 7))
    limits = [(form([0, 0, 0, 1, 1, 1]), 1)]
    assert solve(loss, sparsity=3, limits=limits).support.tolist() == [1, 2, 5]
    assert solve(loss, sparsity=1, keep=form([0, 0, 1, 0, 0, 0])).support.tolist() == [2, 5]


def test_zero_and_one_without_a_repeat_are_indices():
    assert solve(cp.norm(cp.Variable(2) - 1), sparsity=0, keep=[0, 1]).support.tolist() == [0, 1]


def test_an_estimator_reads_such_a_mask_by_name():
    A, y = planted(p=12)
    frame = pd.DataFrame(A, columns=list("abcdefghijkl"))
    keep = pd.Series(np.arange(12) == 4, frame.columns).astype(int)
    for mask in (keep.to_numpy(), keep[::-1]):
        fitted = SparseRegressor(sparsity=3, keep=mask).fit(frame, y)
        assert np.flatnonzero(fitted.coef_).tolist() == [2, 4, 7, 11]
