"""The algebra that stands in for fits on quadratics, against enumeration and CVXPY."""

from itertools import combinations
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    best_subset,
    enumerated,
    fitter_for,
    market,
    normal,
    on_supports,
    regression,
    solved,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from grasp_cvx import solve
from grasp_cvx._api.arguments import Options
from grasp_cvx._api.begin import begin
from grasp_cvx._fit.fitter import Fitter
from grasp_cvx._fit.relaxed.program import largest_diagonal
from grasp_cvx._search.methods.local.walk import Walk
from grasp_cvx._search.proof.elimination import Elimination
from grasp_cvx._search.proof.general import General
from grasp_cvx._search.proof.perspective import Perspective
from grasp_cvx._search.proof.selection import small_program
from grasp_cvx._work import Work

pytestmark = pytest.mark.usefixtures("unguarded")
SEEDS, P = st.integers(0, 9999), 7


def quadratic(seed):
    """With an intercept, a budget, bounds and a required return, in turn; in odd units."""
    rng, variable = np.random.default_rng(seed), cp.Variable(P)
    x = cp.multiply(10 ** rng.uniform(-2, 2, P), variable)
    (A, b), mean = regression(15, P, 4, rho=0.7, seed=seed), rng.random(P)
    loss = cp.sum_squares(A @ x + cp.Variable() - b) + rng.choice([0, 3]) * cp.sum_squares(x)
    rules = [cp.sum(x) == 1, x >= 0, x <= 0.6, mean @ x >= mean.mean()]
    return loss, variable, rules[: seed % 5]


@pytest.mark.parametrize("kind", [Elimination, Perspective, General])
@settings(max_examples=15)
@given(seed=SEEDS)
def test_no_bound_passes_the_best_support_of_its_node(kind, seed):
    loss, x, rules = quadratic(seed)
    job = begin(loss, x, rules, (None, None, (), None), None, Options("forward", None))
    search, order = job.solve(3).search, np.random.default_rng(seed).permutation(P)
    relaxation = kind(search) if kind is General else kind(search, small_program(search), 0.0)
    root = relaxation.bound(frozenset(), np.ones(P, bool), None, np.inf)
    chosen, others = order[: seed % 3].tolist(), order[3:]
    found = relaxation.bound(frozenset(chosen), np.isin(range(P), others), root.state, np.inf)
    supports = [[*chosen, *more] for more in combinations(others, 3 - len(chosen))]
    values = np.array(on_supports(loss, x, supports, rules)) * (1 + 1e-6)
    assert max(root.value, found.value) <= values.min()
    assert all(
        found.without <= v for s, v in zip(supports, values, strict=True) if found.branch not in s
    )


@settings(max_examples=10)
@given(seed=SEEDS)
def test_a_proof_from_forward_selection(seed):
    loss, x, rules = quadratic(seed)
    result = solve(loss, x, sparsity=3, constraints=rules, gap=0, variant="forward")
    assert result.status == "optimal"
    assert result.value == pytest.approx(enumerated(loss, x, 3, rules), rel=1e-5)


@given(seed=SEEDS, apart=st.sampled_from([1e-2, 1e-3, 1e-4, 1e-5, 1e-6]))
def test_ill_conditioned_gram_matrices(seed, apart):
    """The response lies along the small difference of two columns."""
    A = normal(20, 9, seed=seed)
    b = A[:, 8] + 0.3 * normal(20, seed=seed + 1)
    A[:, 8] = A[:, 0] + apart * A[:, 8]
    result = solve(cp.sum_squares(A @ cp.Variable(9) - b), sparsity=3, gap=1e-6, variant="forward")
    optimum = best_subset(A, b, 3)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, rel=2e-5))
    assert result.bound <= optimum * (1 + 1e-7)


def test_the_largest_diagonal_is_nearly_that_of_a_semidefinite_program():
    covariance = market(12)[1]
    H = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    d, most = largest_diagonal(H, np.ones(12, bool), Work()), cp.Variable(12, nonneg=True)
    best = solved(cp.Problem(cp.Maximize(cp.sum(most)), [H - cp.diag(most) >> 0]))
    assert np.linalg.eigvalsh(H - np.diag(d))[0] > 0 < d.min()
    assert d.sum() >= 0.95 * best


def test_a_ridge_is_found_however_it_is_spelled():
    loadings, own, w = normal(20, 2), np.linspace(2, 5, 20), cp.Variable(20)
    covariance = loadings @ loadings.T + np.diag(own)
    root = np.linalg.cholesky(covariance).T
    for risk in (cp.quad_form(w, covariance), cp.sum_squares(root @ w) + cp.norm1(w - 1)):
        np.testing.assert_allclose(fitter_for(risk, w).relaxations.ridge, own, rtol=0.1)


def test_groups_are_proven_with_a_hidden_ridge():
    (A, b), x = regression(60, 12, 5, rho=0.2), cp.Variable(12)
    loss, groups = cp.sum_squares(A @ x + cp.Variable() - b), np.arange(12) // 2
    result = solve(loss, x, sparsity=2, groups=groups, gap=0, variant="forward")
    supports = [np.flatnonzero(np.isin(groups, pair)) for pair in combinations(range(6), 2)]
    assert result.status == "optimal"
    assert result.value == pytest.approx(min(on_supports(loss, x, supports)), rel=1e-6)


def fits_made(call):
    with patch.object(Fitter, "_counted", autospec=True, side_effect=Fitter._counted) as spy:
        return call(), spy.call_count


def test_a_proof_of_least_squares_needs_few_fits():
    A, b = regression(50, 30, 10, rho=0.9, noise=2)
    loss = cp.sum_squares(A @ cp.Variable(30) - b)
    result, fits = fits_made(lambda: solve(loss, sparsity=4, gap=0))
    assert (result.status, result.value) == ("optimal", pytest.approx(best_subset(A, b, 4)))
    assert fits < 40


def test_the_local_search_fits_few_of_the_supports_that_it_visits():
    A, b = regression(50, 300, 20, rho=0.9, noise=2)
    loss = cp.sum_squares(A @ cp.Variable(300) - b)
    with patch.object(Walk, "step", autospec=True, side_effect=Walk.step) as steps:
        _, fits = fits_made(lambda: solve(loss, sparsity=10))
    assert fits < steps.call_count / 3
