"""`sparsest`."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from helpers import best_subset, on_supports, regression

from grasp_cvx import sparsest
from grasp_cvx.datasets import make_linear


@pytest.mark.parametrize("seed", range(3))
def test_exact_recovery(seed):
    data = make_linear(40, 120, 6, seed=seed)
    x = cp.Variable(120)
    result = sparsest([data.A @ x == data.A @ data.x])
    assert (result.status, result.value) == ("converged", 6)
    assert np.array_equal(result.support, np.flatnonzero(data.x))
    np.testing.assert_allclose(x.value, data.x, atol=1e-6)


@pytest.mark.parametrize("size", [1, 3])
def test_a_noise_bound(size):
    A, b = regression(20, 12, 8, rho=0.8)
    bound = np.sqrt((best_subset(A, b, size) + best_subset(A, b, size - 1)) / 2)
    result = sparsest([cp.norm(A @ cp.Variable(12) - b) <= bound])
    assert result.value == len(result.support) == size
    assert np.linalg.norm(A @ result.x - b) <= bound + 1e-6


def test_the_fewest_taps_of_a_filter():
    frequencies = np.r_[np.linspace(0, 0.2, 10), np.linspace(0.45, 1, 25)]
    response, h = np.cos(np.pi * np.outer(frequencies, np.arange(10))), cp.Variable(10)
    error = response @ h - (frequencies < 0.3)
    result = sparsest([cp.abs(error) <= 0.05])
    assert np.abs(error.value).max() <= 0.05 + 1e-6
    fewer = combinations(range(10), len(result.support) - 1)
    assert min(on_supports(cp.norm_inf(error), h, fewer)) > 0.05


def test_groups_and_kept_entries_are_counted_as_in_solve():
    x = cp.Variable(8)
    result = sparsest([cp.sum(x) == 1, x <= 0.2], groups=np.arange(8) // 2, keep=[0])
    assert result.value == 2


def test_zero_may_be_enough_or_everything_needed():
    x = cp.Variable(5)
    assert sparsest([cp.norm(x - 0.1) <= 1]).value == 0
    assert sparsest([x >= 1]).value == 5
    assert sparsest([cp.sum(x) == 5, x <= 1]).value == 5


def test_infeasible_constraints():
    x = cp.Variable(5)
    with pytest.warns(UserWarning, match="infeasible"):
        result = sparsest([cp.sum(x) == 6, x <= 1])
    assert (result.status, result.x, result.value) == ("infeasible", None, np.inf)
