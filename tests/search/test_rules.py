"""`limits` and `min_nonzero`, alone and together, against enumeration."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, enumerated_under_rules, market, normal, regression

from grasp_cvx import solve, solve_path, sparsest

LIMITS = [([0, 1, 2, 3], 1), ([3, 4, 5], 1), ([1, 6], 1)]


def fit(seed, loss=cp.sum_squares):
    A, b = regression(15, 7, 5, rho=0.8, seed=seed)
    x = cp.Variable(7)
    return loss(A @ x - b), x, [], {}


def portfolio(seed):
    mean, cov = market(7, seed)
    w = cp.Variable(7, nonneg=True)
    rules = [cp.sum(w) == 1, mean @ w >= np.median(mean)]
    return cp.quad_form(w, cov), w, rules, {"signs": [1]}


MODELS = {
    "squares": (fit, 1.2),
    "l1": (lambda seed: fit(seed, cp.norm1), 1.2),
    "portfolio": (portfolio, 0.3),
}


def assert_obeys(result, s, limits, least):
    assert len(result.support) <= s
    assert all(np.isin(result.support, where).sum() <= most for where, most in limits)
    assert np.all(np.abs(result.x[result.support]) >= least)


@pytest.mark.parametrize(("limited", "sized"), [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_found_and_proven(name, limited, sized):
    model, least = MODELS[name]
    limits, least = LIMITS * limited, least * sized
    for seed in range(2 if name == "squares" else 1):
        loss, x, constraints, sides = model(seed)
        best = enumerated_under_rules(loss, x, 3, constraints, limits, least, **sides)
        rules = {"constraints": constraints, "limits": limits, "min_nonzero": least}
        for options in ({}, {"gap": 1e-6, "max_iter": 1}, {"solver": "CLARABEL"})[: 3 - bool(seed)]:
            result = solve(loss, x, sparsity=3, **rules, **options)
            assert_obeys(result, 3, limits, least)
            assert result.value == pytest.approx(best, rel=1e-5)
            assert result.bound <= best * (1 + 1e-7)
            assert (result.status == "optimal") == ("gap" in options)


def test_no_overall_limit():
    target = np.array([3, -0.4, 0.6, -2, 0.1, -0.7])
    loss = cp.sum_squares(cp.Variable(6) - target)
    assert solve(loss, sparsity=None, min_nonzero=1).x == pytest.approx([3, 0, 1, -2, 0, -1])
    result = solve(loss, sparsity=None, limits=[([0, 3], 1), (target > 0, 2)])
    assert result.x == pytest.approx([3, -0.4, 0.6, 0, 0, -0.7])


def test_sizes_by_entry_and_kept_entries_are_exempt():
    loss = cp.sum_squares(cp.Variable(3) - np.array([0.6, 0.6, 0.6]))
    result = solve(loss, sparsity=2, min_nonzero=[1, 2, 2], keep=[2])
    assert result.x == pytest.approx([1, 0, 0.6])


def test_a_count_for_each_column_of_a_matrix():
    target = np.array([[5, 1], [4, 3], [2, 0.5]])
    limits = [(np.arange(2) == k, 1 + k) for k in range(2)]
    result = solve(cp.sum_squares(cp.Variable((3, 2)) - target), sparsity=None, limits=limits)
    np.testing.assert_allclose(result.x, [[5, 1], [0, 3], [0, 0]])


def test_limits_count_groups():
    loss = cp.sum_squares(cp.Variable(6) - np.arange(1, 7))
    result = solve(loss, sparsity=2, groups=[0, 0, 1, 1, 2, 2], limits=[([2, 3, 4, 5], 1)])
    assert result.support.tolist() == [0, 1, 4, 5]


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_honours_limits(variant):
    for seed in range(4):
        result = solve(fit(seed)[0], sparsity=3, limits=LIMITS, variant=variant)
        assert_obeys(result, 3, LIMITS, 0)
        assert len(result.support) >= 2


def test_a_path_obeys_the_rules():
    loss, x, *_ = fit(0)
    path = solve_path(loss, sparsities=[1, 2, 3], limits=LIMITS, min_nonzero=1.2)
    for s, result in zip(path.sparsities, path, strict=True):
        assert_obeys(result, s, LIMITS, 1.2)
        assert result.value == pytest.approx(enumerated_under_rules(loss, x, s, [], LIMITS, 1.2))


def test_sparsest_obeys_the_rules():
    x = cp.Variable(5, bounds=[0, 1])
    need = [np.array([5, 4, 2, 2, 1]) @ x >= 8.5]
    assert sparsest(need).value == 2
    result = sparsest(need, limits=[([0, 1], 1)], min_nonzero=0.9, gap=0)
    assert (result.status, result.value) == ("optimal", 3)
    assert_obeys(result, 3, [([0, 1], 1)], 0.9)


def test_rules_that_leave_no_support():
    w = cp.Variable(4, bounds=[0, 0.45])
    with pytest.warns(UserWarning, match="limits and min_nonzero"):
        result = solve(cp.sum_squares(w), sparsity=4, constraints=[cp.sum(w) == 1], min_nonzero=0.4)
    assert result.status == "no_feasible_support"


@pytest.mark.parametrize(
    ("rules", "error", "words"),
    [
        ({"sparsity": None}, TypeError, "beside limits or min_nonzero"),
        ({"limits": ([0, 1], 1)}, (TypeError, ValueError), r"limits\[1\]"),
        ({"limits": [([0, 9], 1)]}, ValueError, r"limits\[0\].*out of range"),
        ({"limits": [([0, 1], -1)]}, ValueError, r"limits\[0\].*0 or more"),
        ({"limits": [([0, 1], 1)], "keep": [0, 1]}, ValueError, r"limits\[0\].*keep"),
        ({"min_nonzero": -1}, ValueError, "min_nonzero is a magnitude"),
        ({"min_nonzero": [1, 2]}, ValueError, "min_nonzero.*shape"),
        ({"min_nonzero": 3}, ValueError, "min_nonzero is 3.*bounds"),
        ({"min_nonzero": 1, "groups": [0, 0, 1, 1]}, ValueError, "min_nonzero.*groups"),
        ({"min_nonzero": 1, "variant": "standard"}, ValueError, "cannot honour min_nonzero"),
        ({"effort": 2, "variant": "standard"}, ValueError, "effort is for"),
    ],
)
def test_bad_rules(rules, error, words):
    x = cp.Variable(4, bounds=[-2, 2])
    with pytest.raises(error, match=words):
        solve(cp.sum_squares(x - normal(4)), **{"sparsity": 2} | rules)
