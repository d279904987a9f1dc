"""`groups` and `keep`."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import VARIANTS, least_squares, on_supports, planted, regression

from grasp_cvx import solve


@pytest.mark.parametrize("seed", range(5))
def test_scattered_groups_with_text_labels(seed):
    A, b = regression(40, 18, 8, rho=0.8, seed=seed)
    labels = np.random.default_rng(seed).permutation(np.repeat(list("abcdefgh"), [1, 2, 2, 4] * 2))
    supports = (np.flatnonzero(np.isin(labels, some)) for some in combinations("abcdefgh", 3))
    best = min(np.sum((A @ least_squares(A, b, support) - b) ** 2) for support in supports)
    result = solve(cp.sum_squares(A @ cp.Variable(18) - b), sparsity=3, groups=labels.tolist())
    assert result.value == pytest.approx(best)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("alike", [0, 0.9])
def test_large_groups_of_noise_lose_to_a_small_real_one(variant, alike):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(7), [30] * 6 + [1])
    A = (
        rng.standard_normal((120, 181)) * (1 - alike)
        + alike * rng.standard_normal((120, 7))[:, labels]
    )
    b = 2 * A[:, -1] + rng.standard_normal(120)
    loss = cp.sum_squares(A @ cp.Variable(181) - b)
    assert solve(loss, sparsity=1, groups=labels, variant=variant).support.tolist() == [180]


@pytest.mark.parametrize("variant", VARIANTS)
def test_rows_of_a_matrix(variant):
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((50, 30)), np.zeros((30, 3))
    truth[[4, 20]] = rng.uniform(1, 2, (2, 3))
    X = cp.Variable((30, 3))
    loss = cp.sum_squares(A @ X - A @ truth)
    result = solve(loss, sparsity=2, groups=np.arange(30)[:, None], variant=variant)
    np.testing.assert_allclose(result.x, truth, atol=1e-5)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("keep", [[0, 2], np.isin(np.arange(20), [0, 2]), (2, -20)])
def test_kept_entries_are_outside_the_budget(keep, variant):
    A, b = planted()
    result = solve(cp.sum_squares(A @ cp.Variable(20) - b), sparsity=2, keep=keep, variant=variant)
    assert result.support.tolist() == [0, 2, 7, 11]
    assert all({0, 2} <= set(record.merged) for record in result.history)


def test_flat_labels_suit_a_column_variable():
    A, b = planted()
    loss = cp.sum_squares(A @ cp.Variable((20, 1)) - b[:, None])
    assert solve(loss, sparsity=1, groups=np.arange(20) // 6).support.tolist() == [*range(6, 12)]


def test_keeping_part_of_a_group_leaves_the_rest_to_compete():
    A, b = planted()
    loss = cp.sum_squares(A @ cp.Variable(20) - b)
    result = solve(loss, sparsity=1, groups=np.arange(20) // 2, keep=[2, 6, 7])
    assert result.support.tolist() == [2, 6, 7, 10, 11]


@pytest.mark.parametrize("variant", ["refined", "standard", "debiased", "forward", "gradient"])
def test_a_sparse_precision_matrix(variant):
    truth = 2 * np.eye(5)
    truth[[0, 3, 1, 2], [3, 0, 2, 1]] = [0.9, 0.9, -0.7, -0.7]
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(5), np.linalg.inv(truth), 400)
    X, (i, j) = cp.Variable((5, 5), PSD=True), np.indices((5, 5))
    loss = cp.trace(np.cov(samples.T) @ X) - cp.log_det(X)
    pairs = 5 * np.minimum(i, j) + np.maximum(i, j)
    result = solve(loss, sparsity=2, groups=pairs, keep=i == j, variant=variant, max_iter=25)
    assert np.array_equal(result.x != 0, truth != 0)
    assert np.array_equal(result.x, result.x.T)
    if variant not in ("standard", "gradient"):  # these do not refit
        assert result.value == pytest.approx(on_supports(loss, X, [result.support])[0], rel=1e-5)


def test_choosing_depots_leaves_no_dust_in_the_chosen_rows():
    distances = np.random.default_rng(0).random((7, 9))
    flow, depots = cp.Variable((7, 9), nonneg=True), np.arange(7)[:, None]
    cost, served = cp.sum(cp.multiply(distances, flow)), [cp.sum(flow, axis=0) == 1]
    result = solve(cost, sparsity=2, groups=depots, constraints=served)
    pairs = combinations(distances, 2)
    assert result.value == pytest.approx(min(np.minimum(*pair).sum() for pair in pairs))
    assert len(result.support) == 9
