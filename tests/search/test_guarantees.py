"""What the default search promises on every model, and models that need large moves."""

from itertools import combinations, pairwise
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import enumerated_under_rules, normal, on_supports, plain, solved
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from grasp_cvx import solve, solve_path, sparsest
from grasp_cvx._search.budget import Budget

SEEDS = st.integers(0, 10_000)
FEW = settings(max_examples=4)


def model(seed, p):
    """Alike columns in odd units, under one of four losses and sets of constraints."""
    rng, x = np.random.default_rng(seed), cp.Variable(p)
    t = np.linspace(0, 1, 25)[:, None]
    units = 10 ** rng.uniform(-1, 1, p)
    A = np.exp(-(((t - rng.random(p)) / rng.uniform(0.05, 0.3, p)) ** 2)) * units
    r = A @ x - (A / units).mean(axis=1) - 0.01 * rng.standard_normal(25)
    loss, constraints = [
        (cp.sum_squares(r), [x >= 0]),
        (cp.norm1(r), []),
        (cp.norm_inf(r), [x >= 0]),
        (cp.sum(cp.huber(r, 0.01)), [units @ x <= 1]),
    ][seed % 4]
    return loss, x, constraints


@given(SEEDS)
@example(2231)  # on which GraSP alone is worse
@settings(max_examples=12)
def test_never_worse_than_forward_selection(seed):
    """Even with no budget for anything else."""
    loss, _, constraints = model(seed, 40)
    forward = solve(loss, sparsity=8, constraints=constraints, variant="forward")
    with patch.object(Budget, "_has_stalled", return_value=True):
        assert solve(loss, sparsity=8, constraints=constraints).value <= forward.value * (1 + 1e-6)


@given(SEEDS)
@settings(max_examples=10)
def test_no_free_place_that_a_column_could_take(seed):
    loss, x, constraints = model(seed, 20)
    result = solve(loss, sparsity=14, constraints=constraints, effort=0.001)
    others = np.setdiff1d(np.arange(20), result.support) if len(result.support) < 14 else []
    supports = [result.support, *([*result.support, j] for j in others)]
    assert min(on_supports(loss, x, supports, constraints)) >= result.value * (1 - 1e-4) - 1e-8


def test_nonnegative_least_squares_fills_its_places():
    t = np.linspace(0, 1, 60)[:, None]
    A = np.exp(-(((t - np.linspace(0, 1, 300)) / 0.05) ** 2))
    b = A[:, 7::25].sum(axis=1) + 0.01 * normal(60)
    x, residual = nnls(A, b)
    result = solve(cp.sum_squares(A @ cp.Variable(300, nonneg=True) - b), sparsity=np.sum(x > 0))
    assert result.value == pytest.approx(residual**2, rel=1e-4)


@FEW
@given(SEEDS)
def test_few_supports_give_the_optimum(seed):
    loss, x, constraints = model(seed, 8)
    result = solve(loss, sparsity=3, constraints=constraints)
    best = min(on_supports(loss, x, combinations(range(8), 3), constraints))
    assert result.value == pytest.approx(best, rel=1e-5)
    assert "may exist" not in result.message


@FEW
@given(SEEDS)
def test_few_supports_and_signs_give_the_optimum(seed):
    x, limits = cp.Variable(5), [([0, 1, 2], 1), ([2, 3], 1)]
    loss = cp.norm1(normal(8, 5, seed=seed) @ x - normal(8, seed=seed + 1))
    result = solve(loss, sparsity=3, limits=limits, min_nonzero=0.6)
    best = enumerated_under_rules(loss, x, 3, limits=limits, least=0.6)
    assert result.value == pytest.approx(best, rel=1e-5)


@FEW
@given(SEEDS)
def test_a_looser_limit_is_never_worse(seed):
    loss, _, constraints = model(seed, 30)
    path = solve_path(loss, sparsities=range(1, 10), constraints=constraints, effort=0.01)
    values = np.array([result.value for result in path])
    assert np.all(np.diff(values) <= 1e-9 * values[0])


@FEW
@given(SEEDS)
def test_a_sparse_optimum_with_no_limit_is_the_answer(seed):
    """A vertex of a standard-form linear program has no more nonzeros than equalities."""
    rng, x = np.random.default_rng(seed), cp.Variable(60, nonneg=True)
    A = rng.random((6, 60))
    cost, constraints = rng.uniform(1, 2, 60) @ x, [A @ x == A.mean(axis=1)]
    result = solve(cost, sparsity=6, constraints=constraints)
    assert result.value == pytest.approx(plain(cost, constraints), rel=1e-6)
    assert "No limit binds" in result.message


def test_a_search_that_knows_nothing_says_so():
    loss, _, constraints = model(0, 40)
    assert "may exist" in solve(loss, sparsity=4, constraints=constraints, effort=0.01).message


@FEW
@given(SEEDS)
def test_sparsest_is_as_good_as_reweighted_l1(seed):
    rng, x, weights = np.random.default_rng(seed), cp.Variable(80), np.ones(80)
    A = rng.standard_normal((25, 80))
    A /= np.linalg.norm(A, axis=0)
    constraints = [A @ x == A[:, :9] @ rng.choice([-1, 1], 9)]
    for _ in range(4):
        plain(weights @ cp.abs(x), constraints)
        weights = 1 / (np.abs(x.value) + 0.05)
    needed = np.sum(np.abs(x.value) > 1e-6)
    assert sparsest(constraints, effort=0.01).value <= needed


@FEW
@given(SEEDS)
def test_sparsest_is_as_good_as_matching_pursuit(seed):
    A, b, support = normal(20, 60, seed=seed), normal(20, seed=seed + 1), []
    residual, A = b, A / np.linalg.norm(A, axis=0)
    while np.linalg.norm(residual) > 0.5:
        support.append(np.abs(residual @ A).argmax())
        residual = b - A[:, support] @ np.linalg.lstsq(A[:, support], b, rcond=None)[0]
    assert sparsest([cp.norm(A @ cp.Variable(60) - b) <= 0.5], effort=0.01).value <= len(support)


def test_sparsest_has_a_point_at_its_first_feasible_record():
    sets, x = normal(40, 90) > 1.2, cp.Variable(90, nonneg=True)
    result = sparsest([sets @ x >= 1], callback=lambda record: record.value < np.inf)
    assert result.status == "stopped"
    assert (sets @ result.x).min() >= 1 - 1e-6


def test_a_path_through_a_network():
    """Only a whole path carries anything. With no limit, the flow would take many."""
    rng, layers, width = np.random.default_rng(0), 6, 4
    capacity = rng.uniform(1, 2, (layers, width, width))
    flow = cp.Variable((layers * width, width), nonneg=True)
    blocks = [flow[k * width : (k + 1) * width] for k in range(layers)]
    balance = [a.sum(axis=0) == b.sum(axis=1) for a, b in pairwise(blocks)]
    constraints = [*balance, flow <= capacity.reshape(-1, width)]
    widest = np.full(width, np.inf)
    for layer in capacity:
        widest = np.minimum(widest[:, None], layer).max(axis=0)
    result = solve(cp.Maximize(cp.sum(blocks[0])), flow, sparsity=layers, constraints=constraints)
    assert result.value == pytest.approx(widest.max(), rel=0.05)


def test_groups_whose_entries_must_add_up():
    towns = np.random.default_rng(0).random((20, 2))
    distance = np.linalg.norm(towns[:, None] - towns, axis=2)
    share, is_open = cp.Variable((20, 20), nonneg=True), cp.Variable((20, 1), boolean=True)
    cost, served = cp.sum(cp.multiply(distance, share)), cp.sum(share, axis=0) == 1
    exact = cp.Problem(cp.Minimize(cost), [served, share <= is_open, cp.sum(is_open) <= 4])
    best = solved(exact, "HIGHS")
    result = solve(cost, share, sparsity=4, constraints=[served], groups=np.arange(20)[:, None])
    assert result.value == pytest.approx(best, rel=1e-6)
